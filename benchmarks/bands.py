"""W2 with 25% top-hat bands, beside W2 with single frequencies."""

import argparse
import functools

import jax
import numpy as np
import workloads
from timing import in_turn, ratio

import jaxmoments as jm

PIXELS, WIDTH = 65_536, 0.25

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    jax.config.update("jax_enable_x64", True)
    single, banded = workloads.w2(PIXELS), workloads.w2(PIXELS, width=WIDTH)
    bands = [jm.Bandpass.top_hat(nu, fractional_width=WIDTH) for nu in banded.nu]
    arguments = banded.arguments() | {"channels": jm.Channels(bands, "uK_CMB")}
    fits = {
        "bands": functools.partial(jm.fit, **arguments),
        "single frequencies": functools.partial(jm.fit, **single.arguments()),
    }
    seconds = in_turn(fits, rounds)
    print(f"With {bands[0].nodes} nodes a band, the time's ratio is {ratio(*seconds.values())}")
    for name, fit in fits.items():
        result, rate = fit(), PIXELS / np.median(seconds[name])
        print(f"  {name}: {rate:,.0f} pixels/s, median chi2 {np.median(result.chi2):.1f}, ", end="")
        print(f"{result.converged.mean():.2%} converged")
