"""The needlet ILC against BROOM's, on LiteBIRD's 15 channels in Q and U; or its peak memory.

Both get the same maps, beams and `lmax`, and return Q and U. BROOM runs twice: with our needlets
and bias ("same"), and with those of its own example for LiteBIRD ("own"). Each is timed on the data
alone. BROOM has a process to itself, so `--peer` may name the Python of another environment.
With an empty `--needlets`, ours runs alone. To measure another version, put it on PYTHONPATH.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import healpy
import needlet_sky
import numpy as np
from memory import peak_bytes
from needlet_sky import CHANNELS, FWHM, MODEL

from jaxmoments.analysis import needlet_ilc

# The model's order, and what it removes; and BROOM's names for the same.
CASES = {
    "plain": (0, [], None),
    "moments": (1, None, ["0d", "0s", "1bd", "1bs", "1Td"]),
}
BIAS = 0.03


def clean(maps, case: str, **options):
    order, remove, _ = CASES[case]
    options = {"fwhm": FWHM, "stokes": "QU", "remove": remove, "bias": BIAS} | options
    return needlet_ilc(MODEL.with_order(order), CHANNELS, maps, **options)


def timed(function):
    """Seconds by the clock and of all cores together, and the result."""
    wall, processor = time.perf_counter(), time.process_time()
    result = function()
    return time.perf_counter() - wall, time.process_time() - processor, result


def run_peer(python: str, sky, case: str, cleaned, needlets: str, residuals: bool):
    """Its seconds, and its cleaned data, foregrounds and noise."""
    settings = {
        "frequencies": CHANNELS.frequencies.tolist(),
        "fwhm": FWHM.tolist(),
        "output_fwhm": cleaned.fwhm,
        "lmax": cleaned.windows.shape[1] - 1,
        "moments": CASES[case][2],
        "residuals": residuals,
    }
    if needlets == "same":  # BROOM states its bias for the amplitude
        peaks = cleaned.windows.argmax(axis=1).tolist()
        settings |= {"needlets": {"needlet_windows": "cosine", "ell_peaks": peaks}}
        settings |= {"bias": BIAS / 1.5}
    else:
        merged = {"width": 1.3, "merging_needlets": [0, 14, 17, 19, 40]}
        settings |= {"needlets": {"needlet_windows": "mexican", **merged}, "bias": 0.001}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "settings.json").write_text(json.dumps(settings))
        np.savez(Path(folder, "sky.npz"), total=sky.maps, fgds=sky.foregrounds, noise=sky.noise)
        script = Path(__file__).resolve().with_name("needlets_broom.py")
        subprocess.run([python, script], cwd=folder, check=True)
        with np.load(Path(folder, "cleaned.npz")) as found:
            return found["seconds"].tolist(), found["maps"]


def compare(nside: int, case: str, python: str, peers: list[str], residuals: bool) -> None:
    sky, lmax = needlet_sky.simulate(nside, seed=0), 2 * nside
    maps = sky.maps
    first, second = (timed(lambda: clean(maps, case, lmax=lmax)) for _ in range(2))
    cleaned = second[2]
    print(f"nside {nside}, {case}\n{cleaned}")
    times = {"ours, first call": first[:2], "ours, second call": second[:2]}
    found = {"ours": [cleaned.map, cleaned.apply(sky.foregrounds), cleaned.apply(sky.noise)]}
    for needlets in peers:
        name = f"BROOM ({needlets})"
        times[name], found[name] = run_peer(python, sky, case, cleaned, needlets, residuals)
    for name, (wall, processor) in times.items():
        shares = f"; our calls take {first[0] / wall:.3f} and {second[0] / wall:.3f} of that"
        print(f"{name}: {wall:.2f} s, or {processor:.2f} s of one core{shares * (name in found)}")

    cmb = needlet_sky.through_beam(sky.truth, nside, cleaned.fwhm)
    bands = [(2, min(100, lmax)), *[(101, lmax)] * (lmax > 100)]
    print(f"Mean C_l of B in 1e-6 uK^2, for l in {bands}; and the rms error of Q and U in uK")
    for name, (total, *parts) in found.items():
        named = zip(
            ("all but the CMB", "foregrounds", "noise"), (total - cmb, *parts), strict=False
        )
        for part, own in named:
            powers = needlet_sky.b_power(own, cleaned.fwhm, lmax, bands)
            print(
                f"  {name}, {part}: {', '.join(f'{1e6 * p:.4g}' for p in powers)}; {own.std():.4g}"
            )


def compare_removals(skies: int) -> None:
    """What each set of constraints leaves in B, at nside 64."""
    removals = [[], ["*.amplitude"], ["*.amplitude", "*beta1"], ["dust.*", "sync.*"]]
    bands, powers = [(2, 100), (2, 10)], []
    for seed in range(skies):
        sky = needlet_sky.simulate(64, seed)
        for remove in removals:
            cleaned = clean(sky.maps, "moments", remove=remove, lmax=128)
            left = cleaned.apply(np.array([sky.foregrounds, sky.noise]))
            powers.append([needlet_sky.b_power(own, cleaned.fwhm, 128, bands) for own in left])
    powers = 1e6 * np.reshape(powers, (skies, len(removals), 2, len(bands)))
    print(f"Mean C_l of B in 1e-6 uK^2, for l in {bands}")
    for remove, own in zip(removals, powers.swapaxes(0, 1), strict=True):
        (foregrounds, noise), gains = own.mean(axis=0).round(2), powers[:, 0, 0, 0] / own[:, 0, 0]
        print(f"{remove}: foregrounds {foregrounds}, noise {noise}; cut by {gains.round(1)}")


def measure_memory(nside: int, has_beams: bool) -> None:
    """Of white noise, which is made in place. Without beams, all channels reach `3 nside - 1`."""
    maps = np.empty((len(CHANNELS), 2, healpy.nside2npix(nside)))
    np.random.default_rng(0).standard_normal(out=maps)
    wall, _, cleaned = timed(lambda: clean(maps, "plain", fwhm=FWHM * has_beams))
    print(f"{cleaned}\nnside {nside}: {wall:.0f} s")
    print(f"peak {peak_bytes() / 1e9:.2f} GB, of which the input is {maps.nbytes / 1e9:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--case", choices=CASES, default="moments")
    parser.add_argument("--peer", default=sys.executable, help="a Python that has cmbroom")
    parser.add_argument("--needlets", nargs="*", choices=("same", "own"), default=["same", "own"])
    parser.add_argument("--parts", action="store_true", help="run BROOM again, on each part")
    parser.add_argument("--memory", action="store_true", help="measure the peak memory instead")
    parser.add_argument("--no-beams", action="store_true", help="with --memory: the worst case")
    parser.add_argument("--removals", type=int, metavar="SKIES", help="compare constraints instead")
    given = parser.parse_args()
    if given.removals:
        compare_removals(given.removals)
    elif given.memory:
        measure_memory(given.nside, not given.no_beams)
    else:
        compare(given.nside, given.case, given.peer, given.needlets, given.parts)
