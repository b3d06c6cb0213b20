"""`jm.learn_priors` on skies whose scatter is known, and on PySM's d1s1 as LiteBIRD sees it.

A pull is a pixel's estimate less its truth, over its error.
"""

import argparse

import healpy
import numpy as np
import numpyro.distributions as dist

import jaxmoments as jm

DUST = jm.Model(dust=jm.ModifiedBlackbody(1.5, 20.0, nu0=353.0))
PLANCK = jm.Channels([143.0, 217.0, 353.0, 545.0, 857.0, 3000.0], "MJy/sr")
START = {"dust.beta": dist.Normal(1.5, 0.3), "dust.temperature": dist.Normal(20.0, 4.0)}
TRUTH = {"dust.beta": (1.6, 0.08), "dust.temperature": (18.0, 1.5)}


def dust_sky(pixels: int, signal_to_noise: float, seed: int, scatter: float = 1.0):
    """The truth, the data and sigma. The signal-to-noise is a typical pixel's in each channel."""
    rng = np.random.default_rng(seed)
    truth = {name: rng.normal(mean, scatter * rms, pixels) for name, (mean, rms) in TRUTH.items()}
    truth["dust.amplitude"] = rng.lognormal(0, 0.5, pixels)
    signal = np.asarray(DUST.predict(PLANCK, truth))
    sigma = np.median(signal, axis=1) / signal_to_noise
    return truth, rng.normal(signal, sigma[:, None]), sigma


def rms_pull(result: jm.FitResult, truth: dict, name: str) -> float:
    pulls = (result.params[name] - truth[name]) / result.errors[name]
    return float(np.sqrt(np.mean(pulls[..., result.converged] ** 2)))


def report_recovery(pixels: int, skies: int) -> None:
    for scatter, level in (1, 2), (1, 5), (1, 30), (0, 5), (0, 30):
        found = []
        for seed in range(skies):
            truth, *maps = dust_sky(pixels, level, seed, scatter)
            priors = jm.learn_priors(DUST, PLANCK, *maps, priors=START)
            result = jm.fit(DUST, PLANCK, *maps, priors=priors)
            found.append(
                [(priors[n].loc, priors[n].scale, rms_pull(result, truth, n)) for n in TRUTH]
            )
        for name, mean, spread in zip(TRUTH, np.mean(found, 0), np.std(found, 0), strict=True):
            figures = zip(("mean", "width", "rms pull"), mean, spread, strict=True)
            print(
                f"{name} of {TRUTH[name][0]} +- {scatter * TRUTH[name][1]},",
                f"signal-to-noise {level}:",
                ", ".join(f"{what} {value:.3f} +- {error:.3f}" for what, value, error in figures),
                flush=True,
            )


SKY = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(1.5, 20.0, nu0=353.0),
    sync=jm.Synchrotron(-3.1, nu0=30.0),
)


def guessed(factor: float) -> dict:
    widths = {"dust.beta": 0.3, "dust.temperature": 4.0, "sync.beta": 0.3}
    means = {"dust.beta": 1.5, "dust.temperature": 20.0, "sync.beta": -3.1}
    priors = {name: dist.Normal(means[name], factor * widths[name]) for name in means}
    return priors | {"*.omega_*": dist.Normal(0.0, factor * 0.05)}


def report_litebird(nside: int) -> None:
    """The CMB's error in a pixel, and its pulls in pixels and in the means over nside 2."""
    from workloads import DATA

    d1, s1, masks = (
        healpy.ud_grade(healpy.read_map(DATA / f"pysm64/{name}.fits", None, float), nside)
        for name in ("d1", "s1", "galactic_masks")
    )
    like = jm.experiment("LiteBIRD").sky_maps(
        "uK_CMB", nside=nside, pixel_window=False, fwhm=0.0, mask=masks[2] == 1
    )
    labels = jm.fitting.healpix_regions(nside, 2, nest=False)
    amplitudes = {"cmb.amplitude": 0.0, "dust.amplitude": d1[1:3], "sync.amplitude": s1[1:3]}
    skies = {"uniform": (1.54, 20.0, -3.0), "d1s1": (d1[3], d1[4], s1[3])}
    for name, values in skies.items():
        pivots = dict(zip(("dust.beta", "dust.temperature", "sync.beta"), values, strict=True))
        sky = jm.sky.observe(
            like, SKY.predict(like.channels, amplitudes | pivots), seed=0, splits=1
        )
        model = SKY.with_order(2)
        learnt = jm.learn_priors(model, sky, priors=guessed(1))
        print(name, {n: f"{p.loc:.3f} +- {p.scale:.3f}" for n, p in learnt.items() if "*" not in n})
        fits = {
            "known SEDs": jm.fit(SKY.with_pivots(pivots), sky),
            "guessed": jm.fit(model, sky, priors=guessed(1)),
            "guessed ten times narrower": jm.fit(model, sky, priors=guessed(0.1)),
            "learnt": jm.fit(model, sky, priors=learnt),
            "learnt from the narrower": jm.fit(
                model, sky, priors=jm.learn_priors(model, sky, priors=guessed(0.1))
            ),
        }
        for setting, result in fits.items():
            good = result.converged
            errors = result.errors["cmb.amplitude"][:, good]
            pulls = result.params["cmb.amplitude"][:, good] / errors
            counts = np.bincount(labels[good])
            means = [np.bincount(labels[good], row)[counts > 0] for row in pulls]
            coherent = np.sqrt(np.mean(np.square(means) / counts[counts > 0]))
            print(
                f"{name}, {setting}: median error {np.median(errors):.3f} uK, rms pull "
                f"{np.sqrt(np.mean(pulls**2)):.2f} in pixels and {coherent:.1f} in regions",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["recovery", "litebird"])
    parser.add_argument("--pixels", type=int, default=10_000)
    parser.add_argument("--skies", type=int, default=10)
    parser.add_argument("--nside", type=int, default=32)
    given = parser.parse_args()
    if given.part == "recovery":
        report_recovery(given.pixels, given.skies)
    else:
        report_litebird(given.nside)
