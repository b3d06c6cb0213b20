"""Programs and run files that were written for an earlier version must keep working."""

import re
import subprocess
import sys
from importlib.resources import files

import pydantic
import reference
import typer
from conftest import ROOT

import jaxmoments as jm
from jaxmoments.cli._app import app
from jaxmoments.io import _components, _priors, _schema


def in_python():
    for name, member in reference.public_names():
        yield name + reference.arguments(member)
        for attribute, value in reference.attributes(member).items():
            code = f" = {value.value}" if hasattr(value, "value") else ""
            yield f"{name}.{attribute}{reference.arguments(value)}{code}"


def on_the_command_line():
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"jaxmoments {name} {option.opts[0]}" for option in command.params)


def in_run_files(section=_schema.RunFile, prefix="run file: "):
    for key, field in section.model_fields.items():
        yield prefix + key
        inner = _schema._inner_section(field.annotation)
        if inner is not None and issubclass(inner, pydantic.BaseModel):
            yield from in_run_files(inner, f"{prefix}{key}.")


def surface():
    choices = [f"run file: sed = {name}" for name in _components._SEDS]
    choices += [f"run file: prior = {name}" for name in _priors._PRIORS]
    return [*in_python(), *on_the_command_line(), *in_run_files(), *choices]


def test_the_public_surface_is_the_recorded_one():
    """A line may gain a keyword with a default, and lines may be added. None may go."""
    recorded = (ROOT / "tests" / "public_surface.txt").read_text(encoding="utf-8").splitlines()
    assert set(surface()) == set(recorded)


def test_the_reference_is_up_to_date():
    written = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert written == reference.reference(), "Run `make reference`."


def test_all_that_is_public_has_a_docstring():
    for name, member in reference.public_names():
        for part, value in {"": member, **reference.attributes(member)}.items():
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
