"""r, its error and the time by each route, on the same maps. skies.py describes them.

The routes by band-powers use purified bins of ten, from l = 10 for LiteBIRD and from 30 for the
Simons Observatory. BROOM (`cmbroom`) runs in a process of its own, with the needlets of its example
and all first moments removed or none. It gives no r, so its two cleaned splits go through our
band-powers, outside its time. Times include compilation for the first sky.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from skies import LENSING, MODEL, SPECTRA, TENSOR, Skies

import jaxmoments as jm
from jaxmoments import analysis

TEMPLATES = {"lensing": np.pad(LENSING, (0, 100)), "tensor": np.pad(TENSOR, (0, 100))}
ONLY_CMB = jm.Model(cmb=jm.CMB())


def whole_sky(sky, bins, _):
    lmin = 2 if bins["edges"][0] == 10 else bins["edges"][0]
    return analysis.fit_sky(MODEL, sky, **SPECTRA, lmin=lmin, lmax=2 * sky.nside)


def cleaned(order, method, **options):
    def route(sky, bins, _):
        found = analysis.clean(MODEL.with_order(order), sky, method=method, **options)
        data = found.band_powers(seed=0, simulations=8 if method == "fit" else None, **bins)
        return analysis.PowerLawLikelihood(ONLY_CMB, data, **TEMPLATES).fit()

    return route


def cross_spectra(kind, order):
    def route(sky, bins, _):
        data = analysis.measure_band_powers(sky, **bins)
        return kind(MODEL.with_order(order), data, **TEMPLATES).fit()

    return route


def broom(moments):
    def route(sky, bins, python):
        needlets = {"needlet_windows": "mexican", "width": 1.3, "merging_needlets": [0, 14, 17, 40]}
        settings = {
            "frequencies": sky.channels.frequencies.tolist(),
            "fwhm": [1.0] * len(sky.channels),
            "output_fwhm": 1.0,
            "lmax": 2 * sky.nside,
            "moments": moments,
            "residuals": True,
            "needlets": needlets,
            "bias": 0.001,
        }
        first, second = sky.splits
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "settings.json").write_text(json.dumps(settings))
            np.savez(Path(folder, "sky.npz"), total=sky.maps, fgds=first, noise=second)
            script = Path(__file__).resolve().with_name("needlets_broom.py")
            subprocess.run([python, script], cwd=folder, check=True, capture_output=True)
            with np.load(Path(folder, "cleaned.npz")) as found:
                seconds, splits = found["seconds"][0], found["maps"][1:, None]
        one = jm.Channels([100.0], "uK_CMB")
        data = analysis.measure_band_powers(
            jm.SkyMaps(one, splits=splits, stokes="QU", pixel_window=False), **bins
        )
        return analysis.PowerLawLikelihood(ONLY_CMB, data, **TEMPLATES).fit(), seconds

    return route


PATCHES = jm.fitting.healpix_regions(64, 2, nest=False)
INDICES = {"dust": {"beta": 2}, "sync": {"beta": 2}}
ROUTES = {
    "fit_sky": whole_sky,
    "patches": cleaned(
        0, "fit", shared=dict.fromkeys(["dust.beta", "dust.temperature", "sync.beta"], PATCHES)
    ),
    "ilc": cleaned(0, "ilc"),
    "needlet-ilc": cleaned(0, "needlet_ilc", lmax=128),
    "needlet-ilc-moments": cleaned(1, "needlet_ilc", lmax=128),
    "power-laws": cross_spectra(analysis.PowerLawLikelihood, INDICES),
    "free-spectra": cross_spectra(analysis.TensorLikelihood, 2),
    "broom": broom(None),
    "broom-moments": broom(["0d", "0s", "1bd", "1bs", "1Td"]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("routes", nargs="*", default=list(ROUTES), help=f"any of {list(ROUTES)}")
    parser.add_argument("--data", type=Path, default=os.environ.get("JAXMOMENTS_TEST_DATA"))
    parser.add_argument("--sky", default="d1s1")
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101])
    parser.add_argument("--peer", help="a Python that has cmbroom")
    options = parser.parse_args()
    if options.data is None:
        parser.error("Give --data, the folder that holds pysm64 and so_sat.")
    skies = Skies(options.data)
    mask = skies.sky(options.sky, 0)[0].mask
    edges = range(30, 257, 10) if options.sky == "so" else range(10, 129, 10)
    weights = analysis.apodise(mask, 10.0)
    if options.sky == "so":
        variance = skies.simons_observatory()[0].sigma[0, 0] ** 2
        weights *= variance.min() / variance
    bins = {"edges": edges, "weights": weights, "purify": True}
    for name in (name for name in options.routes if options.peer or "broom" not in name):
        rows = []
        for seed in options.seeds:
            if "broom" in name:  # which needs the whole sphere
                skies.white, masked = skies.white.replace(mask=None), skies.white
            sky, start = skies.sky(options.sky, seed)[0], time.perf_counter()
            fit = ROUTES[name](sky, bins, options.peer)
            seconds = time.perf_counter() - start
            if "broom" in name:
                skies.white, (fit, seconds) = masked, fit
            rows.append((1e3 * fit.params["r"], 1e3 * fit.errors["r"], seconds))
        r, error, seconds = np.array(rows).T
        print(
            f"{name}: 1e3 r = {r.round(2)}, mean {r.mean():.2f}, error {error.mean():.2f}, "
            f"seconds {seconds.round(1)}",
            flush=True,
        )
