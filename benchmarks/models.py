"""Other fits of the same skies: the general case, fixed pivots, and shared parameters."""

import functools

import numpy as np
import workloads
from pixels import three_ways
from timing import in_turn, ratio, run_chosen, twice_in_turn

import jaxmoments as jm

PIXELS = 786_432


def general_case(rounds: int) -> None:
    for workload in (workloads.w1(PIXELS // 4), workloads.w2(PIXELS // 16)):
        calls = {}
        for name, arguments in workloads.variants(workload).items():
            maps = ("data", "sigma") if arguments["sigma"].ndim > 1 else ("data",)
            calls[name] = three_ways(arguments, maps)["jit(vmap)"]
        for name, seconds in zip(calls, twice_in_turn(calls, rounds)[1], strict=True):
            rate = workload.data.shape[-1] / np.median(seconds)
            print(f"{workload.name} under jit(vmap), {name}: {rate:,.0f} pixels/s")


def fixed_pivots(rounds: int) -> None:
    workload = workloads.w1(4 * PIXELS)
    pivots = {name: mean for name, (mean, _) in workloads.SPECTRAL_PRIORS.items()}
    for order in (0, 1):
        arguments = workload.arguments(order)
        arguments |= {"model": arguments["model"].with_pivots(pivots), "priors": {}}
        weights = np.linalg.pinv(_design(**arguments) / workload.sigma[:, None]) / workload.sigma
        flat = workload.data.reshape(len(workload.nu), -1)
        calls = {
            "fit": functools.partial(jm.fit, **arguments),
            "product": functools.partial(np.matmul, weights, flat),
        }
        found = calls["fit"]().params["cmb.amplitude"].ravel().copy()
        after_a_pause, seconds = twice_in_turn(calls, rounds)
        print(f"Fixed pivots at order {order}, over NumPy's product: {ratio(*seconds)}")
        print(f"  after a pause: {ratio(*after_a_pause)}")
        print(f"  {4 * PIXELS / np.median(seconds[0]):,.0f} pixels/s")
        print(f"  the CMB differs by at most {abs(found - calls['product']()[0]).max():.0e} uK")


def _design(model, channels, **_) -> np.ndarray:
    names = [name.replace("omega", "coefficient") for name in model.parameters]
    return np.asarray(model.predict(channels, dict(zip(names, np.eye(len(names)), strict=True))))


def shared_parameters(rounds: int) -> None:
    for nside in (64, 128, 256):
        regions = jm.fitting.healpix_regions(nside, 4, nest=False)
        shared = {"dust.beta": regions, "dust.temperature": "sky", "sync.beta": regions}
        arguments = workloads.w1(12 * nside**2).arguments()
        seconds = in_turn({"fit": functools.partial(jm.fit, **arguments, shared=shared)}, rounds)
        each = np.median(seconds["fit"]) / (12 * nside**2)
        print(f"Shared parameters at nside {nside}: {each * 1e6:.1f} us a pixel")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (general_case, fixed_pivots, shared_parameters)}
    run_chosen(__doc__, parts, lambda name, rounds: parts[name](rounds))
