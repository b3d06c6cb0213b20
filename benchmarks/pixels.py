"""Pixels per second, direct, under jit and under jit(vmap), beside the peers in one run."""

import dataclasses
import functools
import os

import baseline
import jax
import numpy as np
import peers
import workloads
from timing import ratio, run_chosen, timed, twice_in_turn

import jaxmoments as jm

SAME_MINIMUM = 0.01
PIXELS = {"W1": 786_432, "W1c": 786_432, "W2": 196_608, "W3": 49_152}
# Each with the number of pixels that it fits of each workload. None has polarised moments.
PEERS = {
    "Optimistix (baseline)": (baseline.fit, {"W1": 4096, "W1c": 4096, "W2": 1024}),
    "optax L-BFGS": (peers.optax_lbfgs, {"W1": 1024, "W2": 256}),
    "SciPy loop": (peers.scipy_loop, {"W1": 512, "W2": 256}),
    "furax": (peers.furax, {"W1": 192}),
}


def three_ways(arguments: dict, maps: tuple[str, ...] = ("data",)) -> dict:
    """Calls that give the result with its errors and covariance.

    The model and the channels are left out, of which `vmap` would make a copy for each pixel.
    """

    def fit(*arrays):
        result = jm.fit(**arguments | dict(zip(maps, arrays, strict=True)))
        return dataclasses.replace(result, model=None, channels=None)

    arrays = [arguments[name] for name in maps]
    on_device = jax.device_put(arrays)
    return {
        "direct": functools.partial(fit, *arrays),
        "jit": functools.partial(jax.jit(fit), *on_device),
        "jit(vmap)": functools.partial(jax.jit(jax.vmap(fit, in_axes=-1)), *on_device),
    }


def compare(name: str, rounds: int) -> None:
    if name in ("W1c", "W3") and not workloads.DATA.is_dir():
        return print(f"{name} needs the Commander maps: set JAXMOMENTS_TEST_DATA to their folder.")
    on_xla = os.environ.get("JAXMOMENTS_EXECUTOR") == "xla"
    workload = getattr(workloads, name.lower())(PIXELS[name] // (16 if on_xla else 1))
    ours = three_ways(workload.arguments())
    fits = {label: lambda call=call: np.asarray(call().objective) for label, call in ours.items()}
    for label, (fit, counts) in PEERS.items():
        if name in counts:
            fits[label] = functools.partial(fit, workload.first(counts[name]))
    first = {label: timed(fit) for label, fit in fits.items()}
    after_a_pause, seconds = twice_in_turn(fits, rounds)

    minima = [found for _, found in first.values()]
    least = np.full(max(map(len, minima[len(ours) :] or minima)), np.inf)
    for found in minima:
        common = min(len(found), len(least))
        least[:common] = np.fmin(least[:common], found[:common])
    shares = [np.mean(f[: len(least)] <= least[: len(f)] + SAME_MINIMUM) for f in minima]
    rates = [len(f) * share / s for f, share, s in zip(minima, shares, seconds, strict=True)]

    print(f"{name:<22}{'pixels':>8}{'first call':>12}{'at the minimum':>16}{'pixels/s':>11}  ratio")
    for (label, (wait, found)), share, rate in zip(first.items(), shares, rates, strict=True):
        times = ratio(rate, rates[len(ours)]) if len(rates) > len(ours) else ""
        print(
            f"{label:<22}{len(found):8,}{wait:10.1f} s{share:16.2%}"
            f"{np.median(rate):11,.0f}  {times}"
        )
    result = ours["direct"]()
    print(
        f"Converged: {result.converged.mean():.3%}, in {result.steps.mean():.2f} steps on average."
    )
    print(
        f"After a pause, a direct call takes {ratio(after_a_pause[0], seconds[0])} times as long."
    )


if __name__ == "__main__":
    run_chosen(__doc__, PIXELS, compare)
