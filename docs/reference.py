"""Writes reference.md from the docstrings. `make reference` runs it."""

import dataclasses
import enum
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Never

import jaxmoments as jm

HEAD = """# API reference

Built from the docstrings. These names are public, and a program that uses them keeps working in
later versions. Results are made by the package: their attributes are public, and their constructors
are not. A component's `**options` are the keywords of `Component`, whose attributes it has too.
"""


def public_names() -> Iterator[tuple[str, object]]:
    """Each one, with those of the top level first."""
    members = {name: getattr(jm, name) for name in jm.__all__ if not name.startswith("_")}
    modules = {name: member for name, member in members.items() if inspect.ismodule(member)}
    yield from ((f"jm.{name}", member) for name, member in members.items() if name not in modules)
    for prefix, module in modules.items():
        yield from ((f"jm.{prefix}.{name}", getattr(module, name)) for name in module.__all__)


def arguments(member: object) -> str:
    """Without annotations, and without the constructor of a class that users do not make."""
    if inspect.isclass(member):
        source = getattr(inspect.unwrap(member.__init__), "__code__", None)
        is_written = source is not None and "jaxmoments" in source.co_filename
        if not (is_written or hasattr(member, "__post_init__")) or issubclass(member, enum.Enum):
            return ""
    if not callable(member):
        return ""
    given = inspect.signature(member).parameters.values()
    given = [each for each in given if each.annotation is not Never]  # only there to be refused
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return str(inspect.Signature(bare)).replace("<factory>", "{}")


def attributes(member: object) -> dict[str, object]:
    """The fields, properties and methods that a class adds to its public bases."""
    if not inspect.isclass(member):
        return {}
    if issubclass(member, jm.Component) and member is not jm.Component:
        return {}
    fields = dataclasses.fields(member) if dataclasses.is_dataclass(member) else ()
    found = dict.fromkeys(field.name for field in fields)
    found = {name: getattr(member, name) for name in vars(member) if name[0] != "_"} | found
    return {name: value for name, value in sorted(found.items()) if name[0] != "_"}


def described(member: object) -> str:
    """Its docstring as Markdown: sections become lists."""
    text = inspect.cleandoc(member.__doc__ or "")
    text = re.sub(r"^(Returns|Raises):\n    ", r"\1 ", text, flags=re.M)
    prose, *sections = re.split(r"^(?:Args|Attributes):\n", text, flags=re.M)
    for section in sections:
        section = re.sub(r"^    (\*{0,2}\w+(?:, \w+)*): ", r"- `\1`: ", section, flags=re.M)
        prose += re.sub(r"^    (?:    )?", "  ", section, flags=re.M)
    return prose.strip()


def reference() -> str:
    parts, seen, module = [HEAD.strip()], set(), ""
    for name, member in public_names():
        if id(member) in seen:
            continue
        seen.add(id(member))
        if module != (module := name.rpartition(".")[0]):
            parts += [f"## `{module}`", described(getattr(jm, module[3:], jm))]
        parts.append(f"### `{name}`")
        if not callable(member):
            parts.append(f"`{member!r}`")
            continue
        if signature := arguments(member):
            parts.append(f"```text\n{name}{signature}\n```")
        parts.append(described(member))
        named = re.findall(r"\w+", signature + " ".join(re.findall(r"- `(.*?)`", parts[-1])))
        if others := [a for a, v in attributes(member).items() if v is None and a not in named]:
            parts.append(f"It also has `{'`, `'.join(others)}`.")
        for attribute, value in attributes(member).items():
            if isinstance(value, enum.Enum):
                parts.append(f"**`{attribute}`** ({value.value}): {value.message}.")
            elif value is not None:
                parts.append(f"**`.{attribute}{arguments(value)}`**: {described(value)}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(reference(), encoding="utf-8")
