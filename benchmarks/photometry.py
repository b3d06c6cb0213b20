"""A catalogue with upper limits: its speed beside one without, and its errors with 10% gains."""

import time

import numpy as np
import numpyro.distributions as dist
from timing import in_turn, ratio, run_chosen

import jaxmoments as jm
from jaxmoments._likelihood import Arguments
from jaxmoments.bayes._parts import PartSampler
from jaxmoments.fitting._parts import PartFitter

CHANNELS = jm.Channels([5, 11, 23, 30, 44, 70, 100, 143, 217, 353, 545, 857, 1250, 3000], "Jy")
INSTRUMENT = np.repeat([0, 1, 2, 3], [2, 4, 6, 2])
PRIORS = {
    "radio.alpha": dist.Normal(-0.7, 0.2),
    "dust.beta": dist.Normal(1.6, 0.2),
    "dust.temperature": dist.Normal(20.0, 2.0),
}


def model(order: int = 0) -> jm.Model:
    return jm.Model(
        radio=jm.PowerLaw(-0.7, nu0=10.0),
        dust=jm.ModifiedBlackbody(beta=1.6, temperature=20.0, nu0=545.0, order=order),
    )


def catalogue(count: int, seed: int = 0) -> tuple[dict, np.ndarray, np.ndarray]:
    """The truth, the signal, and noise of which each source has its own."""
    rng = np.random.default_rng(seed)
    truth = {name: rng.normal(prior.loc, prior.scale, count) for name, prior in PRIORS.items()}
    truth["radio.amplitude"] = rng.lognormal(np.log(1.0), 0.3, count)
    truth["dust.amplitude"] = rng.lognormal(np.log(20.0), 0.3, count)
    signal = np.asarray(model().predict(CHANNELS, truth))
    typical = np.median(signal, axis=1, keepdims=True)
    return truth, signal, typical / rng.lognormal(np.log(4.6), 0.9, signal.shape)


def censored(values: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What is measured below three sigma is reported as that limit."""
    is_limit = values < 3 * sigma
    return np.where(is_limit, 3 * sigma, values), is_limit


def speed(order: int, rounds: int) -> None:
    _, signal, sigma = catalogue(10_000)
    values = signal + sigma * np.random.default_rng(1).normal(size=signal.shape)
    data, is_limit = censored(values, sigma)
    fitted = model(order)
    priors = PRIORS | ({"dust.omega_*": dist.Normal(0.0, 0.05)} if order else {})
    calls = {
        "values": lambda: jm.fit(fitted, CHANNELS, values, sigma, priors=priors),
        "limits": lambda: jm.fit(
            fitted, CHANNELS, data, sigma, priors=priors, upper_limits=is_limit
        ),
    }
    seconds = in_turn(calls, rounds)
    print(f"Order {order}: 10,000 spectra, with {is_limit.mean():.0%} of the data censored")
    for name, call in calls.items():
        start = time.process_time()
        for _ in range(rounds):
            result = call()
        core = (time.process_time() - start) / rounds
        print(
            f"  with {name}: {1e3 * np.median(seconds[name]):.1f} ms, {1e3 * core:.1f} ms of core "
            f"time, {result.steps.mean():.1f} steps, {result.converged.mean():.2%} converged"
        )
    print(f"  speed with limits over that without: {ratio(seconds['values'], seconds['limits'])}")


def coverage(instrument: np.ndarray, count: int = 1000) -> None:
    """Each spectrum has its own gains, as in a call of its own. One call for all is quicker."""
    (truth, signal, sigma), rng = catalogue(count), np.random.default_rng(2)
    gains = rng.normal(1, 0.1, (instrument.max() + 1, count))[instrument]
    data, is_limit = censored(gains * signal + sigma * rng.normal(size=signal.shape), sigma)
    calibration = 0.1**2 * (instrument[:, None] == instrument)
    options = {"upper_limits": is_limit, "calibration": calibration}
    arguments = Arguments(model(), CHANNELS, data, sigma, PRIORS, "I")
    fit = PartFitter(**options).fit(arguments)
    sampler = PartSampler(method="auto", keep_draws=False, has_own_gains=True, **options)
    posterior = sampler.sample(arguments)
    print(
        f"{count:,} spectra with {instrument.max() + 1} gains, and {is_limit.mean():.0%} censored. "
        f"{fit.converged.mean():.1%} of the fits and {posterior.converged.mean():.1%} of the "
        "posteriors converged. The truth is within one sigma in:"
    )
    truth["gains"] = gains
    found = {
        "fit": (fit.params | {"gains": fit.gains}, fit.errors | {"gains": fit.gain_errors}),
        "posterior": (
            posterior.mean | {"gains": posterior.gains},
            posterior.std | {"gains": posterior.gain_errors},
        ),
    }
    for name, true in truth.items():
        shares = (
            f"{np.mean(abs(values[name] - true) < errors[name]):.1%} by the {kind}"
            for kind, (values, errors) in found.items()
        )
        print(f"  {name}: {', '.join(shares)}")


CASES = {
    "speed": lambda rounds: speed(0, rounds),
    "moments": lambda rounds: speed(2, rounds),
    "coverage": lambda _: coverage(INSTRUMENT),
    "coverage-apart": lambda _: coverage(np.arange(len(CHANNELS))),
}

if __name__ == "__main__":
    run_chosen(__doc__, CASES, lambda name, rounds: CASES[name](rounds))
