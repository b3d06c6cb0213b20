"""No public name, argument, flag or key changes unnoticed. As a script, this records them anew."""

import re
import runpy
import subprocess
import sys
from importlib.resources import files

import pydantic
import typer
from conftest import ROOT
from surface import arguments, attributes, public_names

import jaxmoments as jm
from jaxmoments.cli._app import app
from jaxmoments.cli.run_files import _components, _priors, _schema
from jaxmoments.cobaya import BModes
from jaxmoments.io.files._keys import inner_section

RECORD = ROOT / "tests" / "public_surface.txt"


def in_python():
    for name, member in public_names():
        yield name + arguments(member)
        for attribute, value in attributes(member).items():
            code = f" = {value.value}" if hasattr(value, "value") else ""
            yield f"{name}.{attribute}{arguments(value)}{code}"


def on_the_command_line():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"jaxmoments {name} {option.opts[0]}" for option in command.params)


def in_run_files(section=_schema.RunFile, prefix="run file: "):
    for key, field in section.model_fields.items():
        yield prefix + key
        inner = inner_section(field.annotation)
        if inner is not None and issubclass(inner, pydantic.BaseModel):
            yield from in_run_files(inner, f"{prefix}{key}.")


def surface():
    choices = [f"run file: sed = {name}" for name in _components._SEDS]
    choices += [f"run file: prior = {name}" for name in _priors._PRIORS]
    choices += [f"jaxmoments.cobaya.BModes: {key}" for key in BModes.__annotations__]
    return [*in_python(), *on_the_command_line(), *in_run_files(), *choices]


def test_the_public_surface_is_the_recorded_one():
    assert set(surface()) == set(RECORD.read_text(encoding="utf-8").splitlines())


def test_all_that_is_public_has_a_docstring():
    for name, member in public_names():
        for part, value in {"": member, **attributes(member)}.items():
            assert value is None or value.__doc__, f"{name} {part}"


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.md")]:
        text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", text):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert anchor in anchors, (page.name, path, anchor)


def test_the_architecture_names_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    for name in re.findall(r"`([\w/]+\.py)`", text):
        assert any((ROOT / "jaxmoments").rglob(name)), name


def test_type_information_is_shipped():
    assert files(jm).joinpath("py.typed").is_file()


def test_importing_is_light_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxmoments
assert all(jax.config.values[key] == value for key, value in before.items())
print(*{"healpy", "astropy", "matplotlib", "numpyro", "jaxmoments.bayes"} & set(sys.modules))
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert not run.stdout.strip()


def test_the_check_of_imports_knows_a_back_door():
    is_allowed = runpy.run_path(str(ROOT / "tools" / "front_doors.py"))["is_allowed"]
    packages = {"p", "p.a", "p.a._inner", "p.a.open", "p.b", "p._core"}
    for pair in ("p.b._x", "p.a"), ("p.b._x", "p._core"), ("p.a._x", "p.a._y"), ("p.b", "p.a.open"):
        assert is_allowed(*pair, packages)
    for pair in ("p.b._x", "p.a._y"), ("p.b._x", "p.a._inner"), ("p.a._inner._x", "p.a._y"):
        assert not is_allowed(*pair, packages)


if __name__ == "__main__":
    before = RECORD.read_text(encoding="utf-8").splitlines()
    current = dict.fromkeys(surface())
    lines = dict.fromkeys([*(line for line in before if line in current), *current])
    RECORD.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
