"""Astropy quantities, which NumPy and JAX would strip of their units without a word."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import numpy.typing as npt

from jaxmoments._core._errors import InputError

if TYPE_CHECKING:
    from astropy.units import Quantity
else:
    Quantity = object  # Astropy is imported only once a user passes one

# NumPy's array or JAX's, in code that is written once for both. mypy cannot follow which it is.
AnyArray: TypeAlias = Any
# What users give for numbers: one of them, a list, an array or a quantity.
Numbers: TypeAlias = npt.ArrayLike | Quantity

UNSEEN = -1.6375e30  # HEALPix's mark for a missing pixel


def is_missing(values: AnyArray) -> AnyArray:
    """Where a value is NaN or UNSEEN, to within the rounding of float32."""
    return (values != values) | (abs(values - UNSEEN) < 1e-5 * -UNSEEN)


def is_quantity(value: object) -> bool:
    """Whether this, or an entry of this list, has a unit. Astropy stays unimported."""
    if isinstance(value, list | tuple):
        return any(map(is_quantity, value))
    return getattr(value, "unit", None) is not None


def map_quantities(convert: Callable[[Quantity], np.ndarray], value: object) -> Numbers:
    """The value with each quantity in it converted. Plain numbers are left alone."""
    if not is_quantity(value):
        return value
    if isinstance(value, list | tuple):
        return [map_quantities(convert, entry) for entry in value]
    return convert(value)


def numbers_of(quantity: Quantity) -> np.ndarray:
    """In its own unit. What is masked or UNSEEN becomes NaN, which survives a change of unit."""
    numbers = np.asarray(quantity)
    if numbers.dtype.kind not in "fiub":
        raise InputError(f"A quantity must hold real numbers, not {numbers.dtype}. Convert it.")
    numbers = numbers.astype(float)
    return np.where(is_missing(numbers) | getattr(quantity, "mask", False), np.nan, numbers)


def converted(quantity: Quantity, target: str, *, absolute: bool = False) -> np.ndarray | None:
    """Its numbers in the `target` unit, or None if it measures something else.

    Only an `absolute` value may be a wavelength for a frequency, or in degrees Celsius: a width
    or a signal cannot be converted that way. Magnitudes suit no unit, and the empty unit all.
    """
    from astropy import units

    if not isinstance(own := quantity.unit, units.UnitBase):
        return None
    if own == units.one:
        return numbers_of(quantity)
    scales = {"GHz": units.spectral(), "K": units.temperature()} if absolute else {}
    scale = scales.get(target, [])
    # `None` shuts out the equivalencies that are enabled for the whole program, as PySM's are.
    suitable = target, *(unit for pair in scale for unit in pair[:2])
    if not any(own.is_equivalent(unit, None) for unit in suitable):
        return None
    return np.asarray(own.to(target, numbers_of(quantity), scale))


def in_unit(value: object, what: str, unit: str = "", *, absolute: bool = False) -> Numbers:
    """The value with each quantity in `unit`. Without one, only a pure number passes."""

    def convert(quantity: Quantity) -> np.ndarray:
        if (numbers := converted(quantity, unit, absolute=absolute)) is not None:
            return numbers
        remedy = (
            f"Give it in {unit}."
            if unit
            else "Here it must be a plain number. Give a signal in the channels' unit, as by "
            "`.to_value(unit)`."
        )
        raise InputError(f"{what} has the unit '{quantity.unit}'. {remedy}")

    return map_quantities(convert, value)


def in_parameter_unit(
    value: object, what: str, unit: str | None, *, absolute: bool = True
) -> Numbers:
    """The same for an SED's parameter, whose `unit` is None if only the SED's author knows it.

    A length or an energy is then refused, since it need not stand for a frequency.
    """
    if unit:
        return in_unit(value, what, unit, absolute=absolute)

    def convert(quantity: Quantity) -> np.ndarray:
        numbers, remedy = converted(quantity, ""), "Give a pure number."
        if numbers is None and unit is None:
            numbers = converted(quantity, "K", absolute=absolute)
            numbers = converted(quantity, "GHz") if numbers is None else numbers
            remedy = "Give a frequency, a temperature, or its plain value in the SED's own unit."
        if numbers is None:
            raise InputError(f"{what} has the unit '{quantity.unit}'. {remedy}")
        return numbers

    return map_quantities(convert, value)


def unit_by_name(name: str) -> str | None:
    """That of a parameter of a user's SED, as far as its name tells."""
    if name == "temperature":
        return "K"
    return "GHz" if re.fullmatch(r"nu\d*(_.+)?|frequency", name) else None


def built_in_unit(name: str) -> str:
    """That of an argument of the package's own SEDs."""
    return "GHz" if name == "peak" else unit_by_name(name) or ""
