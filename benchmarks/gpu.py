"""Fits, gradients and posteriors on an accelerator, checked against the CPU's and timed.

    python benchmarks/gpu.py [NAME ...] [--scale 0.25] [--json FILE]
    python benchmarks/gpu.py --compile-only

It needs JAX, NumPyro, Equinox, optax, Optimistix, llvmlite, SciPy and NumPy. The reference is the
native executor, in another process. Without an accelerator it runs the XLA executor on the CPU,
at small sizes, which checks the script and says nothing of a GPU's speed.

A map repeats 4,096 simulated pixels, and lies on the device before the clock starts. The exit
status is 1 if any case fails or differs from the reference.
"""

import argparse
import dataclasses
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import baseline
import jax
import jax.numpy as jnp
import numpy as np
import workloads
from timing import timed

import jaxmoments as jm

SIMULATED, CHECKED, CHECKED_POSTERIORS = 4096, 256, 32  # pixels
SAME_FIT = 1e-6  # errors
SAME_GRADIENT = 1e-6  # of its length in that pixel
SAME_POSTERIOR = 0.25  # widths, between the means of two runs of 400 effective draws or more
SAME_MINIMUM = 0.01  # in chi-square
SECONDS_TO_REPEAT, MOST_ROUNDS = 2.0, 7
SCALE_ON_A_CPU = 2**-10


class Case(NamedTuple):
    kind: str  # "fit", "gradient", "sampler" or "baseline"
    sky: str
    pixels: int
    variant: str = "plain"
    has_float64: bool = True


CASES = {
    "W1c": Case("fit", "W1c", 2**21),
    "W2": Case("fit", "W2", 2**19),
    "W3": Case("fit", "W3", 2**17),
    "bands": Case("fit", "W2", 2**18, "25% bands"),
    "gaps": Case("fit", "W1c", 2**20, "5% gaps"),
    "user-sed": Case("fit", "W2", 2**19, "a user's SEDs"),
    "float32": Case("fit", "W2", 2**19, has_float64=False),
    "W1c-gradient": Case("gradient", "W1c", 2**20),
    "W2-gradient": Case("gradient", "W2", 2**18),
    "W1c-baseline": Case("baseline", "W1c", 2**16),
    "W2-baseline": Case("baseline", "W2", 2**14),
    "sampler": Case("sampler", "W2", 2**11),
}


@functools.cache
def sky_of(name: str, width: float = 0.0) -> workloads.Workload:
    """Without the Commander maps, W1's random amplitudes stand in for theirs."""
    if name == "W2":
        return workloads.w2(SIMULATED, width=width)
    sky = (workloads.w1c if has_commander() else workloads.w1)(SIMULATED)
    return sky._replace(order=2 if name == "W3" else 0)


def has_commander() -> bool:
    return (workloads.DATA / "commander").is_dir()


def arguments_of(case: Case, pixels: int) -> tuple[dict, jax.Array]:
    """Those of `jm.fit`, and apart from them the data, on the device."""
    sky = sky_of(case.sky, 0.25 if case.variant == "25% bands" else 0.0)
    arguments = workloads.variants(sky)[case.variant]
    return arguments, jnp.asarray(arguments.pop("data"))[..., jnp.arange(pixels) % SIMULATED]


def program_of(case: Case, arguments: dict) -> Callable:
    """A fit with its errors and covariance under `jit(vmap)`, or its gradient along the data."""

    def fit(spectrum):
        result = jm.fit(**arguments, data=spectrum)
        return dataclasses.replace(result, model=None, channels=None)

    def power(spectrum):
        result = fit(spectrum)
        return (jnp.where(result.converged, result.params["cmb.amplitude"], 0) ** 2).sum()

    return jax.jit(jax.vmap(jax.grad(power) if case.kind == "gradient" else fit, in_axes=-1))


def call_of(case: Case, pixels: int) -> Callable:
    arguments, data = arguments_of(case, pixels)
    if case.kind == "sampler":
        options = {"key": 0, "method": "auto", "keep_draws": False}
        return functools.partial(jm.sample, **arguments, data=np.asarray(data), **options)
    if case.kind == "baseline":
        sky = sky_of(case.sky)
        data = data.reshape(len(sky.nu), len(sky.stokes), -1)
        given = jax.device_put((sky.nu, sky.sigma, data, baseline.prior(sky.order)))
        return functools.partial(baseline.fit_batch, *given)
    return functools.partial(program_of(case, arguments), data)


def checked_part(case: Case, result) -> dict[str, np.ndarray]:
    """What is compared, with a row for each of the first pixels."""

    def rows(arrays, count=CHECKED):
        cut = [np.asarray(array[:count], float) for array in arrays]
        return np.hstack([array.reshape(len(array), -1) for array in cut])

    if case.kind == "gradient":
        slopes = rows([result])
        return {"values": slopes, "scale": np.linalg.norm(slopes, axis=1, keepdims=True)}
    if case.kind == "baseline":
        return {"objective": rows([result])}
    if case.kind == "sampler":
        names = sorted(result.mean)
        values, widths = ([own[name] for name in names] for own in (result.mean, result.std))
        return {
            "values": rows(values, CHECKED_POSTERIORS),
            "scale": rows(widths, CHECKED_POSTERIORS),
        }
    return {
        "values": rows(result.params.values()),
        "scale": rows(result.errors.values()),
        "objective": rows([result.objective]),
    }


def write_reference(names: list[str], path: str) -> None:
    found = {}
    for name in names:
        case = CASES[name]
        case = case._replace(kind="fit") if case.kind == "baseline" else case
        with jax.enable_x64(case.has_float64):
            result = call_of(case, CHECKED_POSTERIORS if case.kind == "sampler" else CHECKED)()
        found |= {f"{name} {key}": array for key, array in checked_part(case, result).items()}
    np.savez(path, **found)


def reference(names: list[str]) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "reference.npz")
        settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAXMOMENTS_EXECUTOR": "native"}
        command = [sys.executable, __file__, *names, "--write-reference", path]
        subprocess.run(command, env=settings, check=True)
        with np.load(path) as arrays:
            return dict(arrays)


def difference(case: Case, found: dict, expected: dict) -> tuple[float, float]:
    """The largest, and its limit. A NaN on one side only makes it NaN."""
    count = min(len(found["values"]), len(expected["values"]))
    ours, theirs, scale = (
        own[:count] for own in (found["values"], expected["values"], expected["scale"])
    )
    rounding = 0 if case.has_float64 else np.finfo("f4").eps * np.abs(theirs)
    apart = np.maximum(np.abs(ours - theirs) - rounding, 0) / np.where(scale == 0, 1, scale)
    if case.kind == "fit":
        apart = np.maximum(apart, np.abs(found["scale"][:count] / scale - 1))
    limit = {"fit": SAME_FIT, "gradient": SAME_GRADIENT, "sampler": SAME_POSTERIOR}[case.kind]
    return float(np.where(np.isnan(ours) & np.isnan(theirs), 0, apart).max()), limit


def measure(name: str, scale: float, references: dict[str, np.ndarray]) -> dict:
    """A pixel counts if it converged; or for the baseline, if it reached our minimum."""
    case = CASES[name]
    pixels = max(int(case.pixels * scale), 8)
    with jax.enable_x64(case.has_float64):
        call = call_of(case, pixels)
        first, result = timed(call)
        seconds = []
        while len(seconds) < MOST_ROUNDS and sum(seconds) < SECONDS_TO_REPEAT:
            seconds.append(timed(call)[0])
    found = checked_part(case, result)
    expected = {key: references[f"{name} {key}"] for key in found}
    row = {"pixels": pixels, "first_call": first, "seconds": float(np.median(seconds))}
    if case.kind == "baseline":
        ours, theirs = (own["objective"][:pixels] for own in (expected, found))
        row |= {"counted": float(np.mean(theirs <= ours + SAME_MINIMUM)), "agrees": True}
    else:
        apart, limit = difference(case, found, expected)
        counted = 1.0 if case.kind == "gradient" else float(np.mean(np.asarray(result.converged)))
        row |= {"counted": counted, "difference": apart, "agrees": apart <= limit}
    return row | {"pixels_a_second": pixels * row["counted"] / row["seconds"]}


def print_ratios(rows: dict[str, dict]) -> None:
    rates = {name: row["pixels_a_second"] for name, row in rows.items() if row.get("counted")}
    for name, case in CASES.items():
        if name == case.sky or not {name, case.sky} <= rates.keys():
            continue
        ratio = rates[case.sky] / rates[name]
        if case.kind == "baseline":
            print(f"{case.sky} fits {ratio:,.1f} times as many pixels a second as the baseline.")
        elif case.kind == "sampler":
            print(f"A converged posterior takes {1e6 / rates[name]:,.0f} microseconds a pixel.")
        else:
            print(f"{name} costs {ratio:.2f} fits of {case.sky}.")


def run(names: list[str], scale: float | None, output: Path | None) -> bool:
    device = jax.devices()[0]
    if device.platform == "cpu":
        os.environ["JAXMOMENTS_EXECUTOR"] = "xla"
        print("There is no accelerator, so this is the XLA executor on the CPU.")
    scale = scale or (SCALE_ON_A_CPU if device.platform == "cpu" else 1.0)
    print(f"JAX {jax.__version__} on {device.device_kind}", flush=True)
    references, rows = reference(names), {}
    print(f"{'':<14}{'pixels':>10}{'first call':>12}{'counted':>9}{'pixels/s':>14}  from the CPU's")
    for name in names:
        try:
            row = rows[name] = measure(name, scale, references)
        except Exception as error:  # time on a card is scarce, so the other cases still run
            traceback.print_exc()
            rows[name] = {"agrees": False, "error": repr(error)}
        else:
            apart = f"{row['difference']:.1e}" if "difference" in row else "-"
            print(
                f"{name:<14}{row['pixels']:10,}{row['first_call']:10.1f} s{row['counted']:9.2%}"
                f"{row['pixels_a_second']:14,.0f}  {apart}{'' if row['agrees'] else ', too far'}",
                flush=True,
            )
        if output:
            about = {"device": device.device_kind, "jax": jax.__version__}
            output.write_text(json.dumps(about | {"commander": has_commander(), "cases": rows}))
    print_ratios(rows)
    if failed := [name for name, row in rows.items() if not row["agrees"]]:
        print(f"Failed: {', '.join(failed)}")
    return not failed


def compile_only(names: list[str]) -> bool:
    """Lowering needs no card. A call out of the program would stall one, and so is a failure."""
    print("There is no CUDA kernel yet, and so nothing for ptxas to assemble and no registers to")
    print("count. These are the XLA executor's programs, lowered for CUDA but not compiled.")
    print(f"{'':<14}{'pixels':>10}{'operations':>12}{'loops':>7}{'calls out':>11}{'lowering':>10}")
    calls = 0
    for name in (name for name in names if CASES[name].kind in ("fit", "gradient")):
        case = CASES[name]
        with jax.enable_x64(case.has_float64):
            arguments, one = arguments_of(case, 1)
            data = jax.ShapeDtypeStruct((*one.shape[:-1], case.pixels), one.dtype)
            traced = program_of(case, arguments).trace(data)
            seconds, lowered = timed(traced.lower, lowering_platforms=("cuda",))
        operations = re.findall(r"\b(?:stablehlo|chlo)\.(\w+)", lowered.as_text())
        out = sum(map(operations.count, ("custom_call", "infeed", "outfeed", "send", "recv")))
        calls += out
        print(
            f"{name:<14}{case.pixels:10,}{len(operations):12,}{operations.count('while'):7}"
            f"{out:11}{seconds:8.1f} s",
            flush=True,
        )
    print("The sampler schedules many programs, and the baseline is not ours, so neither is here.")
    return not calls


def main() -> int:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--scale", type=float, help="a factor on each case's number of pixels")
    parser.add_argument("--json", type=Path, help="where to write the figures, after each case")
    parser.add_argument("--compile-only", action="store_true", help="lower for CUDA, with no card")
    parser.add_argument("--write-reference", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - CASES.keys():
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", category=jm.AccuracyWarning)  # the table gives the shares
    if options.write_reference:
        write_reference(options.names, options.write_reference)
        return 0
    if not has_commander():
        print("The Commander maps were not found, so W1c and W3 have W1's random amplitudes.")
    if options.compile_only:
        return int(not compile_only(options.names))
    return int(not run(options.names, options.scale, options.json))


if __name__ == "__main__":
    sys.exit(main())
