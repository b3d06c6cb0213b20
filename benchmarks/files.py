"""From files to files: time, peak memory, and going on after a kill.

`jaxmoments fit` takes W1, and with --sample, `jaxmoments sample` takes W2.
"""

import argparse
import filecmp
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PART = 196_608
COMPONENTS = """
[components]
cmb = {{ sed = "cmb" }}
dust = {{ sed = "modified_blackbody", beta = 1.55, temperature = 20.0, nu0 = 353.0, order = {0} }}
sync = {{ sed = "synchrotron", beta = -3.0, nu0 = 30.0, order = {0} }}
[priors]
"""


def write_sky(folder: Path, nside: int, method: str | None) -> None:
    """W2 for a method of sampling, or else W1."""
    import healpy
    import numpy as np
    import workloads

    make = workloads.w2 if method else workloads.w1
    pixels, sky = 12 * nside**2, make(1)
    data = np.empty((*sky.data.shape[:-1], pixels), np.float32)
    for first in range(0, pixels, PART):
        data[..., first : first + PART] = make(min(PART, pixels - first), first).data
    text = f'[data]\nunit = "uK_CMB"\nstokes = "{sky.stokes}"\n'
    for nu, sigma, rows in zip(sky.nu, sky.sigma, data, strict=True):
        healpy.write_map(folder / f"{nu}.fits", rows, column_units="uK_CMB", dtype=np.float32)
        text += f'[[data.maps]]\nfile = "{nu}.fits"\nfrequency = {nu}\nsigma = {sigma}\n'
    moments = {"*.omega_*": (0.0, workloads.OMEGA_WIDTH)} if sky.order else {}
    text += COMPONENTS.format(sky.order)
    for name, prior in (workloads.SPECTRAL_PRIORS | moments).items():
        text += f'"{name}" = {{ normal = {list(prior)} }}\n'
    if method:
        text += f'[sample]\nmethod = "{method}"\n'
    (folder / "run.toml").write_text(text)


def start(command: str, folder: Path, out: str) -> subprocess.Popen:
    words = [sys.executable, "-m", "jaxmoments", command, "run.toml", "--out", out]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.DEVNULL)


def finish(command: str, folder: Path, out: str) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in GB."""
    began = time.perf_counter()
    _, status, usage = os.wait4(start(command, folder, out).pid, 0)
    if status:
        sys.exit(f"`jaxmoments {command}` failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - began, peak / 1e9


def measure(folder: Path, nside: int, method: str | None, with_kill: bool) -> float:
    command, context = "sample" if method else "fit", multiprocessing.get_context("spawn")
    # In a process of its own, since a child's peak starts from its parent's.
    writer = context.Process(target=write_sky, args=(folder, nside, method))
    writer.start()
    writer.join()
    seconds, peak = finish(command, folder, "whole")
    each = seconds / (12 * nside**2)
    print(f"nside {nside}: {seconds:.1f} s in all, {each * 1e6:.1f} us a pixel, peak {peak:.2f} GB")
    if with_kill:
        process = start(command, folder, "resumed")
        time.sleep(seconds / 2)
        process.kill()
        process.wait()
        done = len(list(folder.glob("resumed/.partial/progress/pixels-*.npz")))
        rest, _ = finish(command, folder, "resumed")
        names = os.listdir(folder / "whole/maps")
        same = filecmp.cmpfiles(folder / "whole/maps", folder / "resumed/maps", names, False)[0]
        print(f"  killed at half time with {done} parts done, it goes on for {rest:.1f} s")
        print(f"  {len(same)} of {len(names)} maps are the same to the last byte")
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nsides", nargs="*", type=int, help="by default 16 256 1024, or 64")
    parser.add_argument("--sample", action="store_true")
    parser.add_argument("--method", default="auto", help="of sampling")
    options = parser.parse_args()
    method = options.method if options.sample else None
    nsides = options.nsides or ([64] if method else [16, 256, 1024])
    times = []
    for nside in nsides:
        with tempfile.TemporaryDirectory() as name:
            times.append(measure(Path(name), nside, method, nside == nsides[-1]))
    # The smallest map's time is all start-up and compilation.
    for nside, seconds in zip(nsides[1:], times[1:], strict=True):
        each = (seconds - times[0]) / (12 * (nside**2 - nsides[0] ** 2))
        print(f"nside {nside}, less the time of nside {nsides[0]}: {each * 1e6:.1f} us a pixel")
