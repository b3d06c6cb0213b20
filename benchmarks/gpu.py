"""Fits, gradients and posteriors on an accelerator, checked against the CPU's and timed.

    python benchmarks/gpu.py [NAME ...] [--executors cuda] [--scale 0.25] [--json FILE]
    python benchmarks/gpu.py W1c W2 W3 --executors cuda --tune most_blocks=264 unroll_count=3
    python benchmarks/gpu.py --compile-only

It needs JAX, NumPyro, Equinox, optax, Optimistix, llvmlite, SciPy and NumPy. The reference is the
native executor, in another process. Without an accelerator it runs the XLA executor on the CPU,
at small sizes, which checks the script and says nothing of a GPU's speed.

A map repeats 4,096 simulated pixels, and lies on the device before the clock starts. Its last
repeat is the one checked. The sampler, the search and the shared fit are direct calls on NumPy's
arrays. The exit status is 1 if any case fails or differs from the reference.

`--compile-only` needs no card, but needs `ptxas` from the CUDA toolkit.
"""

import argparse
import dataclasses
import functools
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import baseline
import jax
import jax.numpy as jnp
import numpy as np
import workloads
from timing import timed

import jaxmoments as jm
from jaxmoments._kernels._cpu import NativeExecutor
from jaxmoments._kernels._cuda import CudaExecutor, _kernel

SIMULATED, CHECKED, CHECKED_POSTERIORS = 4096, 256, 32  # pixels
SAME_FIT = 1e-6  # errors
SAME_GRADIENT = 1e-6  # of its length in that pixel
SAME_POSTERIOR = 0.25  # widths, between the means of two runs of 400 effective draws or more
SAME_MINIMUM = 0.01  # in chi-square
SECONDS_TO_REPEAT, MOST_ROUNDS = 2.0, 7
SCALE_ON_A_CPU = 2**-10


DIRECT = {"search": {"search": "global"}, "shared": {"shared": {"sync.beta": "sky"}}}
BOTH = "xla", "cuda"


class Case(NamedTuple):
    kind: str  # "fit", "gradient", "sampler", "baseline", or a key of DIRECT
    sky: str
    pixels: int
    variant: str = "plain"
    has_float64: bool = True
    executors: tuple[str, ...] = ("cuda",)  # XLA is slow to compile, so it gets the main cases


CASES = {
    "W1c": Case("fit", "W1c", 2**21, executors=BOTH),
    "W2": Case("fit", "W2", 2**20, executors=BOTH),
    "W3": Case("fit", "W3", 2**18, executors=BOTH),
    "bands": Case("fit", "W2", 2**19, "25% bands"),
    "gaps": Case("fit", "W1c", 2**21, "5% gaps"),
    "user-sed": Case("fit", "W2", 2**20, "a user's SEDs"),
    "float32": Case("fit", "W2", 2**20, has_float64=False, executors=BOTH),
    "W1c-gradient": Case("gradient", "W1c", 2**21),
    "W2-gradient": Case("gradient", "W2", 2**19, executors=BOTH),
    "W1c-baseline": Case("baseline", "W1c", 2**16, executors=("xla",)),
    "W2-baseline": Case("baseline", "W2", 2**14, executors=("xla",)),
    "search": Case("search", "W2", SIMULATED),
    "shared": Case("shared", "W2", SIMULATED),
    "sampler": Case("sampler", "W2", 2**11, executors=BOTH),
    "1-pixel": Case("fit", "W1c", 1),
    "33-pixels": Case("fit", "W1c", 33),
    "50-million": Case("fit", "W1c", 50_000_000),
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
    if case.kind in DIRECT:
        return functools.partial(jm.fit, **arguments, data=np.asarray(data), **DIRECT[case.kind])
    if case.kind == "baseline":
        sky = sky_of(case.sky)
        data = data.reshape(len(sky.nu), len(sky.stokes), -1)
        given = jax.device_put((sky.nu, sky.sigma, data, baseline.prior(sky.order)))
        return functools.partial(baseline.fit_batch, *given)
    return functools.partial(program_of(case, arguments), data)


def pixels_of(case: Case, scale: float) -> int:
    return max(int(case.pixels * scale), min(case.pixels, 8))


def checked_part(case: Case, result, pixels: int) -> dict[str, np.ndarray]:
    """What is compared, with a row for each of the first pixels of the last whole repeat."""
    first = max(pixels // SIMULATED - 1, 0) * SIMULATED

    def rows(arrays, count=CHECKED):
        cut = [np.asarray(array[first : first + count], float) for array in arrays]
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


def on_few_pixels(case: Case, scale: float) -> dict[str, np.ndarray]:
    """The checked part alone. A shared parameter depends on all pixels, so its map stays whole."""
    case = case._replace(kind="fit") if case.kind == "baseline" else case
    few = {"sampler": CHECKED_POSTERIORS, "shared": pixels_of(case, scale)}.get(case.kind, CHECKED)
    with jax.enable_x64(case.has_float64):
        return checked_part(case, call_of(case, few)(), few)


def write_reference(names: list[str], scale: float, path: str) -> None:
    found = {name: on_few_pixels(CASES[name], scale) for name in names}
    np.savez(path, **{f"{n} {key}": array for n in names for key, array in found[n].items()})


def reference(names: list[str], scale: float) -> dict[str, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "reference.npz")
        settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAXMOMENTS_EXECUTOR": "native"}
        command = [sys.executable, __file__, *names, f"--scale={scale}", "--write-reference", path]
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
    if "objective" in found:
        apart = np.maximum(apart, np.abs(found["scale"][:count] / scale - 1))
    limit = {"gradient": SAME_GRADIENT, "sampler": SAME_POSTERIOR}.get(case.kind, SAME_FIT)
    return float(np.where(np.isnan(ours) & np.isnan(theirs), 0, apart).max()), limit


def measure(name: str, scale: float, references: dict[str, np.ndarray]) -> dict:
    """A pixel counts if it converged; or for the baseline, if it reached our minimum."""
    case = CASES[name]
    pixels = pixels_of(case, scale)
    with jax.enable_x64(case.has_float64):
        call = call_of(case, pixels)
        first, result = timed(call)
        found = checked_part(case, result, pixels)
        counted = float(np.mean(np.asarray(getattr(result, "converged", True))))
        del result  # two of the largest would not fit on a card
        seconds = []
        while len(seconds) < MOST_ROUNDS and sum(seconds) < SECONDS_TO_REPEAT:
            seconds.append(timed(call)[0])
    expected = {key: references[f"{name} {key}"] for key in found}
    row = {"pixels": pixels, "first_call": first, "seconds": float(np.median(seconds))}
    if case.kind == "baseline":
        ours, theirs = (own["objective"][:pixels] for own in (expected, found))
        row |= {"counted": float(np.mean(theirs <= ours + SAME_MINIMUM)), "agrees": True}
    else:
        apart, limit = difference(case, found, expected)
        row |= {"counted": counted, "difference": apart, "agrees": apart <= limit}
    return row | {"pixels_a_second": pixels * row["counted"] / row["seconds"]}


def print_ratios(executor: str, passes: dict[str, dict[str, dict]]) -> None:
    def rate(label: str, name: str) -> float | None:
        return passes.get(label, {}).get(name, {}).get("pixels_a_second")

    for name, case in CASES.items():
        theirs = rate("xla" if case.kind == "baseline" else executor, name)
        if theirs and case.kind == "sampler":
            print(f"A converged posterior takes {1e6 / theirs:,.0f} microseconds a pixel.")
        elif theirs and (ours := rate(executor, case.sky)) and name != case.sky:
            print(f"A pixel of {name} costs {ours / theirs:,.2f} fits of {case.sky}.")


def tuning_of(changes: list[str]) -> _kernel.Tuning:
    pairs = (change.split("=") for change in changes)
    return _kernel.Tuning(**{field: json.loads(value) for field, value in pairs})


def run(options: argparse.Namespace) -> bool:
    device = jax.devices()[0]
    if on_cpu := device.platform == "cpu":
        print("There is no accelerator, so this runs on the CPU.")
    scale = options.scale or (SCALE_ON_A_CPU if on_cpu else 1.0)
    labels = options.executors or (["xla"] if on_cpu else list(BOTH))
    labels += [f"cuda,{changes}" for changes in options.tune]
    print(f"JAX {jax.__version__} on {device.device_kind}", flush=True)
    references, passes = reference(options.names, scale), {}
    for label in labels:
        executor, *changes = label.split(",")
        os.environ["JAXMOMENTS_EXECUTOR"], _kernel.TUNING = executor, tuning_of(changes)
        jax.clear_caches()
        print(f"\n{label}\n{'pixels':>24}{'first call':>12}{'counted':>9}{'pixels/s':>14}  apart")
        rows = passes[label] = {}
        for name in (name for name in options.names if executor in CASES[name].executors):
            rows[name] = reported(name, scale, references)
            if options.json:
                about = {"device": device.device_kind, "jax": jax.__version__}
                about |= {"commander": has_commander(), "executors": passes}
                options.json.write_text(json.dumps(about))
        print_ratios(label, passes)
    failed = [f"{n} on {k}" for k, rows in passes.items() for n in rows if not rows[n]["agrees"]]
    if failed:
        print(f"Failed: {', '.join(failed)}")
    return not failed


def reported(name: str, scale: float, references: dict[str, np.ndarray]) -> dict:
    try:
        row = measure(name, scale, references)
    except Exception as error:  # time on a card is scarce, so the other cases still run
        traceback.print_exc()
        return {"agrees": False, "error": repr(error)}
    apart = f"{row['difference']:.1e}" if "difference" in row else "-"
    print(
        f"{name:<14}{row['pixels']:10,}{row['first_call']:10.1f} s{row['counted']:9.2%}"
        f"{row['pixels_a_second']:14,.0f}  {apart}{'' if row['agrees'] else ', too far'}",
        flush=True,
    )
    return row


def kernels_of(case: Case) -> list[_kernel.Kernel]:
    """The CUDA kernels of the programs that a small run on the CPU meets."""
    seen, original = {}, NativeExecutor.__init__

    def noting(executor, *arguments):
        seen[arguments] = None
        original(executor, *arguments)

    jax.clear_caches()
    with mock.patch.object(NativeExecutor, "__init__", noting):
        on_few_pixels(case, SCALE_ON_A_CPU)
    kernels = (CudaExecutor(*arguments).kernel for arguments in seen)
    return list({kernel.name: kernel for kernel in kernels}.values())


def assembled(ptx: str, architecture: str) -> dict[str, list[int]]:
    """For each entry: its registers, and the bytes of its stack, spill stores and spill loads."""
    ptxas = shutil.which("ptxas") or "/usr/local/cuda/bin/ptxas"
    command = [ptxas, "-v", f"-arch={architecture}", "-o", os.devnull, "-"]
    report = subprocess.run(command, input=ptx, text=True, stderr=subprocess.PIPE)
    if report.returncode:
        raise RuntimeError(report.stderr)
    sizes = r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    found = re.findall(rf"for (\w+)\s+{sizes}\s+.*Used (\d+) registers", report.stderr)
    return {name: [int(registers), *map(int, rest)] for name, *rest, registers in found}


def compile_only(options: argparse.Namespace) -> None:
    os.environ["JAXMOMENTS_EXECUTOR"] = "native"
    jax.config.update("jax_platforms", "cpu")
    _kernel.TUNING = tuning_of(",".join(options.tune).split(",") if options.tune else [])
    print(
        f"For {options.architecture}. Sizes are bytes a thread. Spills count each instruction once."
    )
    print(f"{'':<14}{'kernel':<18}{'registers':>10}{'stack':>9}{'stores':>9}{'loads':>9}")
    for name in (name for name in options.names if "cuda" in CASES[name].executors):
        for number, kernel in enumerate(kernels_of(CASES[name]), start=1):
            entries = assembled(kernel.ptx, options.architecture)
            for _, entry in kernel.stages:
                registers, *sizes = entries[entry]
                columns = "".join(f"{size:9,}" for size in sizes)
                print(f"{name:<14}{number:<2} {entry:<15}{registers:10}{columns}", flush=True)


def main() -> int:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--scale", type=float, help="a factor on each case's number of pixels")
    parser.add_argument("--json", type=Path, help="where to write the figures, after each case")
    parser.add_argument("--executors", nargs="+", choices=BOTH)
    fields = ", ".join(_kernel.Tuning._fields)
    parser.add_argument("--tune", nargs="+", default=[], help=f"a further run for each: {fields}")
    parser.add_argument("--compile-only", action="store_true", help="print registers and spills")
    parser.add_argument("--architecture", default="sm_90", help="for --compile-only")
    parser.add_argument("--write-reference", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - CASES.keys():
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", category=jm.AccuracyWarning)  # the table gives the shares
    warnings.filterwarnings("error", "This runs on XLA")  # which must not be timed as a kernel
    if options.write_reference:
        write_reference(options.names, options.scale, options.write_reference)
        return 0
    if not has_commander():
        print("The Commander maps were not found, so W1c and W3 have W1's random amplitudes.")
    if options.compile_only:
        compile_only(options)
        return 0
    return int(not run(options))


if __name__ == "__main__":
    sys.exit(main())
