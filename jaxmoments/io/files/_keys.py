"""Checking a user's keys and values, with errors that name the remedy."""

import typing
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, TypeVar

import pydantic

from jaxmoments._core import InputError, suggest

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails


Positive = Annotated[float, pydantic.Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, pydantic.Field(allow_inf_nan=False)]
Count = Annotated[int, pydantic.Field(ge=1)]
Whole = Annotated[int, pydantic.Field(ge=0)]
Column = Count | str
_Axes = Annotated[list[Positive], pydantic.Field(min_length=2, max_length=2)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)
    hints: ClassVar[Mapping[str, str]] = {}  # for unknown keys that are not misspelt


class Columns(Section):
    """Where a table keeps each quantity."""

    frequency: Column | None = None
    value: Column | None = None
    sigma: Column | None = None
    source: Column | None = None
    instrument: Column | None = None
    calibration: Column | None = None
    limit: Column | None = None


class TableKeys(Section):
    """What a run file, or the keywords of `read_photometry`, say about a table."""

    unit: str
    solid_angle: Positive | None = None
    sheet: Column | None = None
    columns: Columns = Columns()
    column_frequencies: dict[str, Positive] | None = None
    frequency_unit: str | None = None
    value_unit: str | None = None
    sigma_unit: str | None = None
    beam: Positive | _Axes | None = None
    fill: Finite | list[Finite] | None = None
    upper_limits: list[Positive] | None = None
    limit_significance: Positive | None = None
    error_significance: Positive | None = None


AnySection = TypeVar("AnySection", bound=Section)


def validated(section: type[AnySection], keys: Mapping[str, object], where: str) -> AnySection:
    """The section with those keys, or an error that says `where` they are from."""
    try:
        return section.model_validate(keys)
    except pydantic.ValidationError as error:
        # A misspelt key is missing as well, and the misspelling is the better clue.
        first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
        raise InputError(f"{where}: {_explain(first, section)}") from None


def _explain(error: "ErrorDetails", section: Any) -> str:  # noqa: ANN401  it walks pydantic's types
    hints, known, place, field = section.hints, list(section.model_fields), "", None
    for key in error["loc"]:
        if isinstance(key, int):
            place += f"[{key + 1}]"
            continue
        if section is None:  # what follows names the members of a union
            break
        place += f".{key}"
        if section is dict:
            section = None
            continue
        known, field = list(section.model_fields), section.model_fields.get(key)
        section = inner_section(field.annotation) if field else None
    place = place.lstrip(".")
    if error["type"] == "extra_forbidden":
        key = error["loc"][-1]
        return f"unknown key '{place}'. {hints.get(key) or suggest(key, known)}"
    if error["type"] == "missing":
        return f"the key '{place}' is missing. Add it."
    expected = error["msg"].replace("Input should", "must").replace("greater than 0", "positive")
    if error["type"] in ("dict_type", "model_type"):
        expected = "must be a table of keys and values"
        expected += ", such as { normal = [-3.0, 0.3] }" * place.startswith("priors.")
    if field and field.description:
        expected = f"must be {field.description}"
    return f"'{place}' {expected}, but is {error['input']!r}."


def inner_section(annotation: object) -> type | None:
    if typing.get_origin(annotation) is dict:
        return dict
    for option in (annotation, *typing.get_args(annotation)):
        if isinstance(option, type) and issubclass(option, Section):
            return option
    return None
