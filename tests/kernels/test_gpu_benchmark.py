"""The benchmark for accelerators, with only the packages that such a machine is sure to have."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import workloads
from conftest import ROOT

ABSENT = "astropy charset_normalizer corner ducc0 healpy matplotlib openpyxl pydantic rich typer"
ABSENT += " threadpoolctl"


@pytest.fixture
def python(tmp_path):
    """Runs Python where the other dependencies cannot be imported, in its children too."""
    for name in ABSENT.split():
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError('no {name} here')")
    settings = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    return lambda *arguments: subprocess.check_output(
        [sys.executable, *map(str, arguments)], cwd=ROOT / "benchmarks", env=settings, text=True
    )


FIT_AND_SAMPLE = """
import jaxmoments as jm
given = jm.Model(s=jm.PowerLaw(-0.7, nu0=10.0)), jm.Channels([10, 40, 160], "Jy"), [8, 4, 2], 0.1
print(jm.fit(*given).params["s.alpha"], jm.sample(*given, key=0, method="auto").mean["s.alpha"])
"""


@pytest.mark.slow
def test_fit_and_sample_need_no_package_for_maps_or_files(python):
    found = list(map(float, python("-c", FIT_AND_SAMPLE).split()))
    assert found == pytest.approx([-0.5, -0.5], abs=3e-3)


@pytest.mark.slow
def test_a_run_checks_and_times_its_cases(python, tmp_path):
    pytest.importorskip("optimistix")
    python("gpu.py", "W1c", "W1c-baseline", "--scale", 2**-12, "--json", tmp_path / "run.json")
    ours, baseline = json.loads((tmp_path / "run.json").read_text())["cases"].values()
    assert ours["difference"] < 1e-6 and ours["counted"] == 1 and baseline["counted"] > 0.9


@pytest.mark.slow
def test_lowering_for_cuda_needs_no_card(python):
    pytest.importorskip("optimistix")
    row = next(
        line for line in python("gpu.py", "W2", "--compile-only").splitlines() if "W2" in line
    )
    _, _, operations, loops, calls_out, *_ = row.replace(",", "").split()
    assert int(operations) > 1000 and int(loops) > 0 and int(calls_out) == 0


def test_the_commander_maps_are_read_as_healpy_reads_them(real_data, monkeypatch):
    import healpy

    monkeypatch.setattr(workloads, "DATA", real_data)
    expected = healpy.read_map(real_data / "commander/dust_IQU_0128.fits", (1, 2))
    np.testing.assert_array_equal(workloads._commander_q_and_u("dust"), expected)
