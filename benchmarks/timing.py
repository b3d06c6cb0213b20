"""Timing that is fair on a busy machine, and on a device that works asynchronously."""

import argparse
import time

import jax
import numpy as np


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return time.perf_counter() - start, result


def in_turn(functions: dict, rounds: int) -> dict[str, np.ndarray]:
    """Seconds in each round, after a first call. They alternate, so that noise hits all alike."""

    def rested(call):
        time.sleep(0.3)  # BLAS's idle threads spin for a while, and would slow what follows
        return timed(call)[0]

    seconds = [[rested(call) for call in functions.values()] for _ in range(rounds + 1)]
    return dict(zip(functions, np.transpose(seconds[1:]), strict=True))


def twice_in_turn(functions: dict, rounds: int) -> np.ndarray:
    """Seconds of two calls in a row, by call, function and round.

    A virtual machine takes back memory that lies idle, which slows the call after a pause.
    """
    pairs = [[(timed(f)[0], timed(f)[0]) for f in functions.values()] for _ in range(rounds)]
    return np.transpose(pairs)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> str:
    ratios = numerator / denominator
    return f"{np.median(ratios):.2f} (from {ratios.min():.2f} to {ratios.max():.2f})"


def run_chosen(description: str, names, run) -> None:
    """`run(name, rounds)` in float64, for each name on the command line or else for all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", default=list(names), help=", ".join(names))
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}")
    for name in options.names:
        run(name, options.rounds)
