"""Pixels per second on W1 and W2, beside the peers in the same run."""

import baseline
import numpy as np
import peers
import workloads
from timing import ratio, run_chosen, timed, twice_in_turn

import jaxmoments as jm

SAME_MINIMUM = 0.01
PIXELS = {"W1": 786_432, "W2": 196_608}
# Each with the number of pixels that it fits of each workload.
PEERS = {
    "Optimistix (baseline)": (baseline.fit, {"W1": 4096, "W2": 1024}),
    "optax L-BFGS": (peers.optax_lbfgs, {"W1": 1024, "W2": 256}),
    "SciPy loop": (peers.scipy_loop, {"W1": 512, "W2": 256}),
    "furax": (peers.furax, {"W1": 192}),
}


def compare(name: str, rounds: int) -> None:
    workload = getattr(workloads, name.lower())(PIXELS[name])
    fits = {"jaxmoments": lambda: jm.fit(**workload.arguments()).objective}
    for label, (fit, counts) in PEERS.items():
        if name in counts:
            part = workload.first(counts[name])
            fits[label] = lambda fit=fit, part=part: fit(part)
    first = {label: timed(fit) for label, fit in fits.items()}
    after_a_pause, seconds = twice_in_turn(fits, rounds)

    minima = [found for _, found in first.values()]
    least = np.full(max(map(len, minima[1:])), np.inf)
    for found in minima:
        common = min(len(found), len(least))
        least[:common] = np.fmin(least[:common], found[:common])
    shares = [np.mean(f[: len(least)] <= least[: len(f)] + SAME_MINIMUM) for f in minima]
    rates = [len(f) * share / s for f, share, s in zip(minima, shares, seconds, strict=True)]

    print(f"{name:<22}{'pixels':>8}{'first call':>12}{'at the minimum':>16}{'pixels/s':>11}  ratio")
    for (label, (wait, found)), share, rate in zip(first.items(), shares, rates, strict=True):
        with np.errstate(divide="ignore"):
            low, median, high = np.quantile(rates[0] / rate, (0, 0.5, 1), method="nearest")
        print(
            f"{label:<22}{len(found):8,}{wait:10.1f} s{share:16.2%}{np.median(rate):11,.0f}"
            f"  {median:,.0f} ({low:,.0f} to {high:,.0f})"
        )
    print(f"After a pause, jaxmoments takes {ratio(after_a_pause[0], seconds[0])} times as long.")


if __name__ == "__main__":
    run_chosen(__doc__, PIXELS, compare)
