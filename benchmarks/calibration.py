"""Simulation-based calibration: of W2's model, and of an SED with two minima of like mass.

Each simulation draws its truth from the priors. If the sampler is right, the truth's rank among
the draws is uniform, for every parameter and for the likelihood.
"""

import argparse
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import workloads
from scipy import stats

import jaxmoments as jm

RANKS = 100  # the draws that each truth is ranked among, spread along the chains


def second_order() -> tuple:
    """Dust and synchrotron as PICO would see them: a model, channels, their noise, and priors."""
    arguments = workloads.w2(1).arguments()
    model, channels, sigma = (arguments[name] for name in ("model", "channels", "sigma"))
    priors = dict.fromkeys(model.parameters, dist.Normal(0.0, workloads.OMEGA_WIDTH))
    priors |= {name: dist.Normal(*moments) for name, moments in workloads.SPECTRAL_PRIORS.items()}
    priors["cmb.amplitude"] = dist.Normal(0.0, 70.0)
    priors["dust.amplitude"] = dist.LogNormal(np.log(500), 1.0)
    priors["sync.amplitude"] = dist.LogNormal(np.log(50), 1.0)
    return model, channels, sigma, priors


def two_minima() -> tuple:
    """The data cannot tell the sign of `root`. Its minima overlap in only some skies."""
    sed = jm.Component(lambda nu, root: jnp.exp(-(root**2) * jnp.log(nu)), {"root": 1.0}, nu0=30.0)
    priors = {"s.root": dist.Normal(0.2, 0.7), "s.amplitude": dist.LogNormal(np.log(30), 1.0)}
    return jm.Model(s=sed), jm.Channels(np.geomspace(15, 100, 6), "Jy"), np.ones(6), priors


def p_values(
    simulations: int, draws: int, seed: int = 0, method: str = "nuts", case=second_order
) -> tuple[dict[str, float], np.ndarray]:
    """Kolmogorov and Smirnov's for each quantity, and each simulation's flags."""
    model, channels, sigma, priors = case()
    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), len(priors))
    truth = {
        name: np.asarray(priors[name].sample(key, (simulations,)))
        for name, key in zip(priors, keys, strict=True)
    }
    signal = np.asarray(model.predict(channels, truth))
    data = rng.normal(signal, sigma[:, None])
    with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
        options = {"priors": priors, "key": seed, "draws": draws, "method": method}
        posterior = jm.sample(model, channels, data, sigma, **options)

    kept = {
        k: v.reshape(-1, simulations)[:: 4 * draws // RANKS] for k, v in posterior.samples.items()
    }
    predicted = np.asarray(model.predict(channels, kept))
    kept["chi2"] = (((predicted - data[:, None]) / sigma[:, None, None]) ** 2).sum(axis=0)
    truth["chi2"] = (((signal - data) / sigma[:, None]) ** 2).sum(axis=0)
    ranks = {name: (kept[name] < value[None]).sum(axis=0) for name, value in truth.items()}
    uniform = {name: (rank + rng.random(simulations)) / (RANKS + 1) for name, rank in ranks.items()}
    return {name: stats.kstest(u, "uniform").pvalue for name, u in uniform.items()}, posterior.flags


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=1024)
    parser.add_argument("--methods", nargs="+", default=["auto", "nuts"])
    options, passes = parser.parse_args(), True
    jax.config.update("jax_enable_x64", True)
    for method in options.methods:
        # Chains cannot cross between narrow minima, and flag them.
        for case in [second_order] + [two_minima] * (method == "auto"):
            found, flags = p_values(options.simulations, 1000, method=method, case=case)
            print(f"{case.__name__}, {method}: {np.count_nonzero(flags)} of {flags.size} flagged")
            for name, p in found.items():
                print(f"  {name:<32} p = {p:.3f}")
            passes &= min(found.values()) > 0.01 / len(found)
    print("All pass at 1%, with Bonferroni's correction." if passes else "FAILS")
    sys.exit(not passes)
