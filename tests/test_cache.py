"""The command keeps compiled programs from one run to the next."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from runs import COMPONENT

pytestmark = pytest.mark.usefixtures("in_a_new_folder")
RUN = f'[data]\nunit = "K_RJ"\nfrequencies = [10, 20, 40]\nsigma = 0.1\n{COMPONENT}'
RUN += '[forecast.params]\n"sync.amplitude" = 3.0\n'


def run(cache):
    Path("run.toml").write_text(RUN)
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    command = [
        sys.executable,
        "-m",
        "jaxmoments",
        "forecast",
        "run.toml",
        "--out",
        "out",
        "--overwrite",
    ]
    environment["XDG_CACHE_HOME"] = str(Path(cache).resolve())
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert "Warning" not in done.stderr
    return Path("out/summary.json").read_text()


def programs():
    return {path: path.stat().st_mtime_ns for path in Path("cache").glob("jaxmoments/*/*-cache")}


@pytest.mark.slow
def test_programs_are_used_again_and_damage_does_no_harm():
    first = run("cache")
    kept = programs()
    assert kept

    stale = next(iter(kept)).with_name("stale-cache")
    stale.touch()
    os.utime(stale, (0, 0))
    assert run("cache") == first and programs() == kept

    for path in kept:
        path.write_bytes(path.read_bytes()[:50])
    assert run("cache") == first
    assert all(path.stat().st_size > 50 for path in programs())


def test_a_cache_that_cannot_be_made_is_done_without(monkeypatch):
    import jax

    from jaxmoments.cli.commands.cache import keep_compiled_programs

    Path("file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("file").resolve()))
    settings = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    monkeypatch.setattr(type(jax.config), "values", settings)
    monkeypatch.setattr(jax.config, "update", lambda *_: pytest.fail("A setting was changed."))
    keep_compiled_programs()
