"""The files and the command need nothing that Windows lacks."""

import errno
import gzip
import json
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from runs import synchrotron, write_maps

import jaxmoments as jm
from jaxmoments.cli import main
from jaxmoments.cli.output._folder import results_folder

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

PROGRAM = """
import os, signal, sys
from unittest import mock
for name in ("fcntl", "termios", "resource", "pwd", "grp"):
    sys.modules[name] = None
for name in "pread pwrite sysconf lockf sched_getaffinity statvfs_result fdatasync".split():
    vars(os).pop(name, None)
for name in ("SIGKILL", "SIGHUP", "SIGALRM"):
    vars(signal).pop(name, None)
import jaxmoments.io, jaxmoments.plots, jaxmoments.cli.commands
from jaxmoments.cli import main
jaxmoments.plots.maps = jaxmoments.plots.spectrum = mock.MagicMock()
main(["fit", "run.toml", "--out", "out"])
"""


@pytest.mark.slow
def test_a_fit_of_maps_without_posix_names():
    text = write_maps(synchrotron(np.full((3, 48), 100.0), -3.0), keys="nside = 1")
    Path("run.toml").write_text(text + 'fixed = ["beta"]')
    Path("0.fits").write_bytes(gzip.compress(Path("0.fits").read_bytes()))
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["pixels"]["converged"] == 11 and "lock" not in summary["files"]
    assert not Path("out/.partial").exists()


def assert_one_run_at_a_time():
    with results_folder(Path("out"), False) as staging:
        (staging / "summary.json").write_text("{}")
        with pytest.raises(jm.InputError, match="Another run"), results_folder(Path("out"), True):
            pass
    assert [path.name for path in Path("out").iterdir()] == ["summary.json"]


def test_a_folder_takes_one_run_at_a_time():
    assert_one_run_at_a_time()


def test_so_it_does_with_windows_locks(monkeypatch):
    held = []

    def locking(descriptor, mode, size):
        if held:
            raise PermissionError(errno.EACCES, "Permission denied")
        held.append(descriptor)

    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    assert_one_run_at_a_time()


@pytest.mark.parametrize("arguments", [["fit"], ["fit", "a.toml", "--out"], ["fitt"]])
def test_a_mistake_in_the_arguments_gets_one_line(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Error") and "--help" in line
