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
    ours, baseline = json.loads((tmp_path / "run.json").read_text())["executors"]["xla"].values()
    assert ours["difference"] < 1e-6 and ours["counted"] == 1 and baseline["counted"] > 0.9


WITH_MOCK_DRIVER = """
import sys
sys.path.append("../tests")
import gpu, mock_cuda
with mock_cuda.installed():
    sys.exit(gpu.main())
"""


@pytest.mark.slow
def test_a_run_checks_the_cuda_executor_and_another_tuning(python, tmp_path):
    pytest.importorskip("optimistix")
    options = "--executors", "cuda", "--tune", "block=32", "--json", tmp_path / "run.json"
    python("-c", WITH_MOCK_DRIVER, "33-pixels", "--scale", 1, *options)
    passes = json.loads((tmp_path / "run.json").read_text())["executors"]
    assert list(passes) == ["cuda", "cuda,block=32"]
    assert all(rows["33-pixels"]["difference"] < 1e-6 for rows in passes.values())


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/usr/local/cuda"), reason="there is no CUDA toolkit")
def test_registers_are_counted_with_no_card(python):
    pytest.importorskip("optimistix")
    row = python("gpu.py", "W2", "--compile-only").splitlines()[-1]
    name, _, _, registers, stack, *_ = row.replace(",", "").split()
    assert name == "W2" and 32 < int(registers) <= 255 and int(stack) > 0


def test_the_commander_maps_are_read_as_healpy_reads_them(real_data, monkeypatch):
    import healpy

    monkeypatch.setattr(workloads, "DATA", real_data)
    expected = healpy.read_map(real_data / "commander/dust_IQU_0128.fits", (1, 2))
    np.testing.assert_array_equal(workloads._commander_q_and_u("dust"), expected)
