"""A run must not mix two versions of a file that it reads in parts."""

import os
from pathlib import Path

import healpy
import numpy as np
import pytest
from runs import failure, synchrotron, write_maps

from jaxmoments.cli.commands import _fit
from jaxmoments.cli.output import checkpoints


@pytest.mark.parametrize("change", ["rewritten", "with its old date", "cut short"])
def test_a_map_that_changes_during_a_fit(
    change, in_a_new_folder, without_figures, monkeypatch, capsys
):
    text = write_maps(synchrotron(np.full((3, 3072), 100.0), -3.0))
    record, before = checkpoints.record, os.stat("2.fits")

    def record_and_change(*arguments):
        monkeypatch.setattr(checkpoints, "record", record)
        record(*arguments)
        if change == "cut short":
            os.truncate("2.fits", before.st_size - 2880)
            return
        healpy.write_map("new.fits", np.ones((3, 3072)), column_units="mK_RJ", dtype=float)
        with open("2.fits", "r+b") as file:
            file.write(Path("new.fits").read_bytes())
        if change == "with its old date":
            os.utime("2.fits", ns=(before.st_atime_ns, before.st_mtime_ns))

    monkeypatch.setattr(_fit, "_VALUES_IN_A_PART", 1)
    monkeypatch.setattr(checkpoints, "record", record_and_change)
    assert "2.fits has changed since the run began" in failure(capsys, text)
    assert not Path("out/summary.json").exists()
