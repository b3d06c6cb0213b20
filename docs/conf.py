"""Sphinx's settings. The site's root is the repository's, so that a page's links work in both."""

import dataclasses
import inspect
import typing
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxmoments

project, release, copyright = "jaxmoments", jaxmoments.__version__, "the jaxmoments developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*.md", "docs/api/*", "examples/*.md", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` stores their output, and the tests run them

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]  # in which names may share a line
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", project
html_math_renderer = "mathml"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_copy_source = False


def as_mathml(writer, node: nodes.Element) -> None:
    """Browsers set MathML themselves, so a formula needs no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def without_private_constructor(app, what, name, member, options, signature, returns):
    """A result is made by the package, and the fields that it takes are not public."""
    if dataclasses.is_dataclass(member) and not hasattr(member, "__post_init__"):
        code = getattr(inspect.unwrap(member.__init__), "__code__", None)
        if code is None or "jaxmoments" not in code.co_filename:
            return "", None
    return None


def axes_in(annotation) -> str | None:
    """Those that jaxtyping gives an array, or each of the arrays in a container."""
    if (axes := getattr(annotation, "dim_str", None)) is not None:
        return axes.strip()
    return next((a for a in map(axes_in, typing.get_args(annotation)) if a is not None), None)


def with_shapes(app, what, name, member, options, lines: list[str]) -> None:
    """The annotations are too long to show, but their shapes are not."""
    function = member.fget if what == "property" else getattr(member, "__init__", None)
    function = member if what in ("function", "method") else function
    annotations = inspect.get_annotations(function) if inspect.isfunction(function) else {}
    shapes = [
        f"{'the result' if key == 'return' else f'`{key}`'} `({', '.join(axes.split())})`"
        for key, annotation in annotations.items()
        if key[0] != "_" and (axes := axes_in(annotation)) and axes != "..."
    ]
    if shapes:
        place = next((k for k, line in enumerate(lines) if "rubric:: Example" in line), len(lines))
        lines[place:place] = ["", f":Shapes: {'; '.join(shapes)}", ""]


def write_front_page(app, error: Exception | None) -> None:
    redirect = f'<!DOCTYPE html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
    Path(app.outdir, "index.html").write_text(redirect, encoding="utf-8")


def setup(app) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("autodoc-process-signature", without_private_constructor)
    app.connect("autodoc-process-docstring", with_shapes, priority=600)  # after Napoleon
    app.connect("build-finished", write_front_page)
