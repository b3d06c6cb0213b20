"""Run files and maps for the tests of the command line."""

import json
import os
import socket
import subprocess
from pathlib import Path

import healpy
import numpy as np
import pytest

from jaxmoments.cli import main

NU = np.array([10.0, 20.0, 40.0, 80.0])
COMPONENT = '[components.sync]\nsed = "synchrotron"\nbeta = -3.0\nnu0 = 20\n'


def run(text, *flags, command="fit", out="out"):
    Path("run.toml").write_text(text)
    main([command, "run.toml", "--out", out, *flags])
    return json.loads(Path(out, "summary.json").read_text())


def failure(capsys, text, *flags, code=2):
    """The one line with which a run stops."""
    with pytest.raises(SystemExit) as stop:
        run(text, *flags)
    assert stop.value.code == code
    (line,) = [x for x in capsys.readouterr().err.splitlines() if x.startswith("Error")]
    return line


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def run_together(commands):
    """Their exit codes. A proxy would keep them from meeting on loopback."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        return [process.wait(300) for process in processes]
    finally:
        for process in processes:
            process.kill()


def synchrotron(amplitude, index):
    return np.array([amplitude * (nu / 20) ** index for nu in NU])


def write_maps(signal, unit="mK_RJ", noise="sigma = 0.1", keys=""):
    """Maps of I, Q and U, of which the second is nested, and a run file that fits Q and U."""
    text = f'[data]\nunit = "uK_RJ"\nstokes = "QU"\n{keys}\n'
    for place, (nu, rows) in enumerate(zip(NU, signal / 1e3, strict=True)):
        rows[:, 7] = healpy.UNSEEN
        rows = healpy.reorder(rows, r2n=True) if place == 1 else rows
        options = {"coord": "G", "column_units": unit, "dtype": float, "overwrite": True}
        healpy.write_map(f"{place}.fits", rows, nest=place == 1, **options)
        text += f'[[data.maps]]\nfile = "{place}.fits"\nfrequency = {nu}\n{noise}\n'
    return text + COMPONENT


def maps_in(folder):
    return {
        path.stem: healpy.read_map(path, None, dtype=float)
        for path in Path(folder, "maps").iterdir()
    }
