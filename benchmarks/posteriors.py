"""Posteriors of W2 pixels, beside the baseline's point fits and plain NumPyro NUTS in one run."""

import argparse
import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import baseline
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import workloads
from memory import peak_bytes
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from timing import timed

import jaxmoments as jm

PLAIN_PIXELS = 3
PLAIN_WARM_UP = 3000


def ours(workload: workloads.Workload, method: str) -> tuple[float, jm.bayes.Posterior]:
    options = {"key": 0, "method": method, "keep_draws": workload.data.ndim == 1}
    with warnings.catch_warnings(action="ignore", category=jm.AccuracyWarning):
        return timed(jm.sample, **workload.arguments(), **options)


def plain_model(nu, sigma, data):
    """The same posterior, as its user would write it, with closed-form spectra."""
    spectral = numpyro.sample("spectral", dist.Normal(*baseline.prior(2)).to_event(1))
    amplitudes = numpyro.sample("amplitudes", dist.ImproperUniform(dist.constraints.real, (), (3,)))
    numpyro.sample(
        "data", dist.Normal(baseline.mixing_matrix(nu, spectral) @ amplitudes, sigma), obs=data
    )


def beside_plain_nuts(sky: workloads.Workload) -> None:
    """It starts at our fit, and learns a dense mass matrix. Its compilation is not counted."""
    kernel = numpyro.infer.NUTS(plain_model, dense_mass=True, target_accept_prob=0.9)
    options = {"num_warmup": PLAIN_WARM_UP, "num_samples": 1000, "progress_bar": False}
    mcmc = numpyro.infer.MCMC(kernel, **options, num_chains=1, jit_model_args=True)
    best = jm.fit(**sky.arguments())
    amplitudes = [name for name in best.covariance_names if "amplitude" in name]
    spectral = [*workloads.SPECTRAL_PRIORS, *(n for n in best.covariance_names if "omega" in n)]

    @jax.jit
    def chain(key, data, start):
        mcmc.run(key, sky.nu, sky.sigma, data, init_params=start)
        draws = jnp.concatenate(list(mcmc.get_samples().values()), axis=-1)
        return draws, mcmc.get_extra_fields()["diverging"].mean()

    def chains(pixel: int, count: int) -> list:
        start = {
            site: jnp.array([best.params[name][pixel] for name in names])
            for site, names in {"amplitudes": amplitudes, "spectral": spectral}.items()
        }

        def run(seed: int):
            return jax.device_get(chain(jax.random.key(seed), sky.data[:, pixel], start))

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return list(pool.map(run, range(count)))

    chains(0, 1)
    for pixel in range(sky.data.shape[-1]):
        seconds, found = timed(chains, pixel, 4)
        draws, divergences = map(np.array, zip(*found, strict=True))
        ess, r_hat = effective_sample_size(draws).min(), split_gelman_rubin(draws).max()
        print(
            f"Pixel {pixel}: plain NUTS takes {seconds:.1f} s, with R-hat {r_hat:.3f}, "
            f"ESS {ess:.0f} and {divergences.mean():.1%} divergences"
        )
        alone = sky._replace(data=sky.data[:, pixel])
        for method in ("nuts", "auto") if has_converged(r_hat, ess, divergences.mean()) else ():
            _, (own_seconds, posterior) = ours(alone, method), ours(alone, method)
            rate = min(map(effective_sample_size, posterior.samples.values())) / own_seconds
            print(f"  {method}: {rate * seconds / ess:,.0f} times its effective draws a second")


def has_converged(r_hat, ess, divergences):
    return (r_hat < 1.01) & (ess >= 400) & (divergences < 0.005)


def on_a_map(sky: workloads.Workload, method: str) -> jm.bayes.Posterior:
    def point_fit() -> float:
        return timed(baseline.fit, sky)[0] / sky.data.shape[-1]

    point_fit()
    ours(sky.first(32), method)
    before, (seconds, posterior), after = point_fit(), ours(sky, method), point_fit()
    r_hat = np.max(list(posterior.r_hat.values()), axis=0)
    ess = np.min(list(posterior.ess.values()), axis=0)
    good, each = has_converged(r_hat, ess, posterior.divergences), seconds / ess.size
    print(
        f"{method}: {each * 1e3:.1f} ms for each of {ess.size:,} pixels, or "
        f"{2 * each / (before + after):.1f} of the baseline's point fits"
    )
    print(
        f"  {good.mean():.2%} converged, {np.sum(posterior.methods == 'nuts'):,} took NUTS; ESS "
        f"{np.median(ess):.0f} in the median, {ess.min():.0f} at least"
    )
    print(f"  peak memory so far {peak_bytes() / 1e9:.2f} GB")
    return posterior


def compare(auto: jm.bayes.Posterior, nuts: jm.bayes.Posterior) -> None:
    some = slice(nuts.flags.size)
    shifts = np.max([abs(auto.mean[k][some] - nuts.mean[k]) / s for k, s in nuts.std.items()], 0)
    widths = np.max([abs(auto.std[k][some] / std - 1) for k, std in nuts.std.items()], axis=0)
    print(
        f"All means agree to 0.15 sigma and all widths to 15% in "
        f"{np.mean((shifts < 0.15) & (widths < 0.15)):.2%} of {shifts.size:,} pixels; the worst "
        f"are {shifts.max():.2f} sigma and {widths.max():.0%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pixels", type=int, default=3072)
    parser.add_argument("--nuts-pixels", type=int, default=1024)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    sky = workloads.w2(options.pixels)
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    compare(on_a_map(sky, "auto"), on_a_map(sky.first(options.nuts_pixels), "nuts"))
    beside_plain_nuts(sky.first(PLAIN_PIXELS))
