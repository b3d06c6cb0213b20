"""The wait for a first result: the import, a fit, a posterior, and the command."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
IMPORT = """
import time
start = time.perf_counter()
import jax
middle = time.perf_counter()
import jaxmoments
print(middle - start, time.perf_counter() - middle)
"""
ONE_SPECTRUM = """
import sys, time, statistics
sys.path.insert(0, sys.argv[1])
import jax, baseline, jaxmoments, workloads
jax.config.update("jax_enable_x64", True)
sky = workloads.w2(baseline.BATCH)
arguments = sky.arguments() | {"data": sky.data[:, 0]}
times = []
for _ in range(21):
    start = time.perf_counter()
    jaxmoments.fit(**arguments) if sys.argv[2] == "jaxmoments" else baseline.fit(sky)
    times.append(time.perf_counter() - start)
print(times[0], times[1], statistics.median(times[1:]))
"""
ONE_POSTERIOR = """
import sys, time
sys.path.insert(0, sys.argv[1])
import jax, jaxmoments, workloads
jax.config.update("jax_enable_x64", True)
sky = workloads.w2(1)
arguments = sky.arguments() | {"data": sky.data[:, 0]}
for _ in range(2):
    start = time.perf_counter()
    jaxmoments.sample(**arguments, key=0, method=sys.argv[2])
    print(time.perf_counter() - start)
"""


def python(*arguments, folder: str) -> tuple[float, str]:
    """In a new process, with its own caches of programs and of Python's bytecode."""
    environment = os.environ | {"XDG_CACHE_HOME": folder, "PYTHONPYCACHEPREFIX": folder}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], env=environment, text=True)
    return time.perf_counter() - start, output


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    example = "wmap.toml" if (EXAMPLES / "data").is_dir() else "spectrum.toml"
    parser.add_argument("run_file", nargs="?", type=Path, default=EXAMPLES / example)
    run_file = parser.parse_args().run_file
    with tempfile.TemporaryDirectory() as folder:
        python("-c", "import jaxmoments.cli, jaxmoments.plots, healpy, numpyro", folder=folder)
        imports = [map(float, python("-c", IMPORT, folder=folder)[1].split()) for _ in range(7)]
        theirs, ours = map(statistics.median, zip(*imports, strict=True))
        print(f"JAX is imported in {theirs:.2f} s, and jaxmoments in {ours:.2f} s more")
        for code in ("jaxmoments", "baseline"):
            script = "-c", ONE_SPECTRUM, Path(__file__).parent, code
            runs = [map(float, python(*script, folder=folder)[1].split()) for _ in range(3)]
            first, second, later = map(statistics.median, zip(*runs, strict=True))
            print(
                f"W2, {code}: {first:.1f} s, then {second * 1e3:.1f} ms, then {later * 1e3:.1f} ms"
            )
        for method in ("auto", "nuts"):
            script = "-c", ONE_POSTERIOR, Path(__file__).parent, method
            runs = [map(float, python(*script, folder=folder)[1].split()) for _ in range(3)]
            first, second = map(statistics.median, zip(*runs, strict=True))
            print(f"A W2 posterior by {method}: {first:.1f} s, then {second:.2f} s")
        command = "-m", "jaxmoments", "fit", run_file, "--out", f"{folder}/out", "--overwrite"
        first, *later = (python(*command, folder=folder)[0] for _ in range(6))
        print(f"{run_file.name}: {first:.1f} s at first, then {statistics.median(later):.1f} s")
