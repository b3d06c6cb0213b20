"""The bias, the error and the maps' calibration of `fit_sky`, over realisations of each sky.

Each fit adds a line to `--log`, and a run skips those that are there, so that it can resume.
"""

import argparse
import itertools
import json
import os
import resource
import time
from pathlib import Path

import healpy
import numpy as np
from skies import MODEL, NAMES, SPECTRA, Skies, dust, synchrotron

import jaxmoments as jm

EDGES = [2, 6, 12, 24, 48, 96]


def true_maps(fit, modes, emitters):
    """The CMB, amplitudes and first moments, as the emitters' sums about the fit's pivots."""
    nside = healpy.npix2nside(fit.maps["cmb.amplitude"].shape[-1])
    seen = [healpy.almxfl(own, fit.beam) for own in modes]
    truth = {"cmb.amplitude": np.array(healpy.alm2map_spin(seen, nside, 2, 3 * nside - 1))}
    if not np.allclose(fit.beam, 1):
        return truth
    pivots = {label: component.params for label, component in fit.model.components.items()}
    for sed, amplitude, *params in emitters:
        terms = {}
        if sed is dust:
            terms = {
                "dust.amplitude": 1,
                "dust.coefficient_beta1": params[0] - pivots["dust"]["beta"],
                "dust.coefficient_temperature1": pivots["dust"]["temperature"] / params[1] - 1,
            }
        elif sed is synchrotron:
            terms = {
                "sync.amplitude": 1,
                "sync.coefficient_beta1": params[0] - pivots["sync"]["beta"],
            }
        for name, factor in terms.items():
            truth[name] = truth.get(name, 0) + factor * amplitude[1:]
    return truth


def measured(skies, name, seed, r, with_intensity):
    sky, modes, emitters = skies.sky(name, seed, r, with_intensity)
    multipoles = {"lmin": 30, "lmax": 256} if name == "so" else {"lmax": 128}
    start = time.perf_counter()
    fit = jm.analysis.fit_sky(MODEL, sky, **SPECTRA, **multipoles, key=seed)
    seconds = time.perf_counter() - start
    errors = {key: fit.maps[key] - own for key, own in true_maps(fit, modes, emitters).items()}
    residual = errors["cmb.amplitude"]
    is_in = np.isfinite(residual[0])
    real = (
        healpy.anafast([0 * is_in, *np.nan_to_num(residual)], lmax=128, iter=0)[1:3] / is_in.mean()
    )
    real, predicted = (
        np.add.reduceat(spectra[:, :129] * (2 * np.arange(129) + 1), EDGES, axis=1).tolist()
        for spectra in (real, fit.residual_spectrum)
    )
    return {
        "value": fit.params["r"],
        "error": fit.errors["r"],
        "limit": fit.upper_limit(0.68),
        "probability": fit.goodness.probability,
        "covered": {
            k: np.mean(np.abs(e / fit.map_errors[k])[:, is_in] < 1) for k, e in errors.items()
        },
        "real": real,
        "predicted": predicted,
        "seconds": seconds,
    }


def summarise(lines):
    for case, fits in itertools.groupby(
        sorted(lines, key=lambda x: x["case"]), lambda x: x["case"]
    ):
        fits = list(fits)

        def of(key, fits=fits):
            return np.array([fit[key] for fit in fits])

        value, error, limit = (1e3 * of(key) for key in ("value", "error", "limit"))
        scatter = value.std(ddof=1) if len(fits) > 1 else np.nan
        print(
            f"{case}, {len(fits)} skies: 1e3 r = {value.mean():.2f} +- "
            f"{scatter / len(fits) ** 0.5:.2f}, error {error.mean():.2f}, scatter {scatter:.2f}, "
            f"median 68% limit {np.median(limit):.2f}, "
            f"poor fits {(of('probability') < 1e-3).sum()}"
        )
        covered = {key: np.mean([c[key] for c in of("covered")]) for key in fits[0]["covered"]}
        print("    covered:", ", ".join(f"{key} {share:.0%}" for key, share in covered.items()))
        ratios = (of("real").sum(axis=0) / of("predicted").sum(axis=0)).round(2)
        print(f"    real over predicted residual from l = {EDGES}: E {ratios[0]}, B {ratios[1]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, help=f"any of {NAMES}")
    parser.add_argument("--data", type=Path, default=os.environ.get("JAXMOMENTS_TEST_DATA"))
    parser.add_argument("--skies", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--r", type=float, default=0.0)
    parser.add_argument("--intensity", action="store_true", help="give the fit I too")
    parser.add_argument("--log", type=Path, default=Path("build/whole_sky.jsonl"))
    parser.add_argument("--time", type=int, nargs=2, metavar=("NSIDE", "LMAX"), help="one d1s1 fit")
    options = parser.parse_args()
    if options.data is None:
        parser.error("Give --data, the folder that holds pysm64 and so_sat.")
    if options.time:
        sky = Skies(options.data, options.time[0]).sky("d1s1", 0)[0]
        start = time.perf_counter()
        fit = jm.analysis.fit_sky(MODEL, sky, **SPECTRA, lmax=options.time[1])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        parser.exit(message=f"{fit}\n{time.perf_counter() - start:.1f} s, {peak:.2f} GB\n")
    options.log.parent.mkdir(exist_ok=True)
    options.log.touch()
    skies = Skies(options.data)

    def logged():
        return [json.loads(line) for line in options.log.read_text().splitlines()]

    for seed, name in itertools.product(range(options.first, options.skies), options.names):
        case = f"{name}{' with I' * options.intensity}, r = {options.r:g}"
        if not any((line["case"], line["seed"]) == (case, seed) for line in logged()):
            line = {"case": case, "seed": seed} | measured(
                skies, name, seed, options.r, options.intensity
            )
            with options.log.open("a") as file:
                print(json.dumps(line), file=file)
    summarise(logged())
