"""W1 from files to files with `jaxmoments fit`: time, peak memory, and going on after a kill."""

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
cmb = { sed = "cmb" }
dust = { sed = "modified_blackbody", beta = 1.55, temperature = 20.0, nu0 = 353.0 }
sync = { sed = "synchrotron", beta = -3.0, nu0 = 30.0 }
[priors]
"""


def write_sky(folder: Path, nside: int) -> None:
    import healpy
    import numpy as np
    import workloads

    pixels, sky = 12 * nside**2, workloads.w1(1)
    data = np.empty((len(sky.nu), 2, pixels), np.float32)
    for first in range(0, pixels, PART):
        data[..., first : first + PART] = workloads.w1(min(PART, pixels - first), first).data
    text = '[data]\nunit = "uK_CMB"\nstokes = "QU"\n'
    for nu, sigma, rows in zip(sky.nu, sky.sigma, data, strict=True):
        healpy.write_map(folder / f"{nu}.fits", rows, column_units="uK_CMB", dtype=np.float32)
        text += f'[[data.maps]]\nfile = "{nu}.fits"\nfrequency = {nu}\nsigma = {sigma}\n'
    priors = (f'"{k}" = {{ normal = {list(v)} }}\n' for k, v in workloads.SPECTRAL_PRIORS.items())
    (folder / "run.toml").write_text(text + COMPONENTS + "".join(priors))


def start(folder: Path, out: str) -> subprocess.Popen:
    command = [sys.executable, "-m", "jaxmoments", "fit", "run.toml", "--out", out]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)


def fit(folder: Path, out: str) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in GB."""
    began = time.perf_counter()
    _, status, usage = os.wait4(start(folder, out).pid, 0)
    if status:
        sys.exit("The fit failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return time.perf_counter() - began, peak / 1e9


def measure(folder: Path, nside: int, with_kill: bool) -> float:
    # In a process of its own, since a child's peak starts from its parent's.
    writer = multiprocessing.get_context("spawn").Process(target=write_sky, args=(folder, nside))
    writer.start()
    writer.join()
    seconds, peak = fit(folder, "whole")
    each = seconds / (12 * nside**2)
    print(f"nside {nside}: {seconds:.1f} s in all, {each * 1e6:.1f} us a pixel, peak {peak:.2f} GB")
    if with_kill:
        process = start(folder, "resumed")
        time.sleep(seconds / 2)
        process.kill()
        process.wait()
        rest, _ = fit(folder, "resumed")
        names = os.listdir(folder / "whole/maps")
        same = filecmp.cmpfiles(folder / "whole/maps", folder / "resumed/maps", names, False)[0]
        print(f"  killed after {seconds / 2:.1f} s, it goes on for {rest:.1f} s")
        print(f"  {len(same)} of {len(names)} maps are the same to the last byte")
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nsides", nargs="*", type=int, default=[16, 256, 1024])
    nsides = parser.parse_args().nsides
    times = []
    for nside in nsides:
        with tempfile.TemporaryDirectory() as name:
            times.append(measure(Path(name), nside, nside == nsides[-1]))
    # The smallest map's time is all start-up and compilation.
    for nside, seconds in zip(nsides[1:], times[1:], strict=True):
        each = (seconds - times[0]) / (12 * (nside**2 - nsides[0] ** 2))
        print(f"nside {nside}, less the time of nside {nsides[0]}: {each * 1e6:.1f} us a pixel")
