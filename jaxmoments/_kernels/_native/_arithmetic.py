"""JAX's operations on single numbers, as nodes. Every number is held as a double."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxmoments._kernels._native._elementary import (
    exp,
    expm1,
    from_library,
    is_finite,
    is_nan,
    log,
    log1p,
    maximum,
    minimum,
    power,
    sign,
    whole_power,
)
from jaxmoments._kernels._native._graph import Node, Unsupported

Function = Callable[..., Node]

_IN_C = (
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 lgamma sin sinh tan tanh"
)


def as_number(x: Node) -> Node:
    return x.choose(1.0, 0.0) if x.is_mask else x


def _compared(compare: Function) -> Function:
    return lambda a, b: compare(as_number(a), as_number(b))


def _select(which: Node, *cases: Node) -> Node:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], start=1):
        chosen = (which if which.is_mask else which >= float(number)).choose(case, chosen)
    return chosen


_OF_ANY: dict[str, Function] = {
    "abs": abs,
    "add": Node.__add__,
    "add_any": Node.__add__,
    "ceil": lambda x: -(-x).apply("floor"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "div": Node.__truediv__,
    "eq": _compared(Node.equals),
    "exp": exp,
    "expm1": expm1,
    "floor": lambda x: x.apply("floor"),
    "ge": _compared(Node.__ge__),
    "gt": _compared(Node.__gt__),
    "is_finite": is_finite,
    "le": _compared(Node.__le__),
    "le_to": lambda a, b: (a <= b) | is_nan(b),
    "log": log,
    "log1p": log1p,
    "logistic": lambda x: 1.0 / (1.0 + exp(-x)),
    "lt": _compared(Node.__lt__),
    "lt_to": lambda a, b: (a < b) | (is_nan(b) & ~is_nan(a)),
    "max": maximum,
    "min": minimum,
    "mul": Node.__mul__,
    "ne": _compared(lambda a, b: ~a.equals(b)),
    "neg": Node.__neg__,
    "pow": power,
    "rem": partial(from_library, "fmod"),
    "rsqrt": lambda x: 1.0 / x.apply("sqrt"),
    "select_n": _select,
    "sign": sign,
    "sqrt": lambda x: x.apply("sqrt"),
    "square": lambda x: x * x,
    "sub": Node.__sub__,
    **{name: partial(from_library, name) for name in _IN_C.split()},
}
_OF_MASKS: dict[str, Function] = {
    "and": Node.__and__,
    "or": Node.__or__,
    "not": Node.__invert__,
    "xor": lambda a, b: a.apply("xor", b),
}
_OF_WHOLE_NUMBERS: dict[str, Function] = {
    "div": lambda a, b: b.equals(0.0).choose(-1.0, (a / b).apply("trunc")),
    "rem": lambda a, b: b.equals(0.0).choose(a, a - b * (a / b).apply("trunc")),
}


def scalar_function(name: str, params: dict[str, Any], given: Any, wanted: Any) -> Function | None:
    """What a primitive does to each element, for these types of its last input and its output."""
    if name == "convert_element_type":
        return partial(_converted, given=given, wanted=wanted)
    if name == "integer_pow":
        return partial(whole_power, n=params["y"])
    if name == "round":
        return lambda x: x.apply("roundeven" if params["rounding_method"] else "round")
    if name in _OF_MASKS and wanted.kind != "b":
        raise Unsupported(f"{name} on the bits of integers")
    if name in _OF_WHOLE_NUMBERS and wanted.kind != "f":
        return _OF_WHOLE_NUMBERS[name]
    return _OF_ANY.get(name) or _OF_MASKS.get(name)


def _converted(x: Node, given: np.dtype, wanted: np.dtype) -> Node:
    if wanted.kind == "b":
        return x if x.is_mask else ~x.equals(0.0)
    if given.kind == "f" and wanted.kind != "f":
        limits = np.iinfo(wanted)
        whole = minimum(maximum(x.apply("trunc"), float(limits.min)), math.nextafter(limits.max, 0))
        return is_nan(x).choose(0.0, -(-whole).apply("floor"))
    if (given, wanted) == (np.float64, np.float32):
        return x.apply("to_single")
    return as_number(x)
