"""Whether doubles can do a program's integer arithmetic, by the range of each value.

A double holds whole numbers exactly up to 2^53. A program whose sums or products may pass that is
left to XLA. A 64-bit integer of which nothing is known, such as an index that was cut from a float,
is taken to lie below it, and may be moved by a small amount but not multiplied.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import ArrayLike

from jaxmoments._core import AnyJaxpr, Atom, WhileParts, aval_of, called_jaxpr, opened, scan_counts
from jaxmoments._kernels._graph._nodes import Unsupported

_EXACT = 2.0**53
_SMALL = 2.0**32
_MOST_PASSES = 2**24  # of a `while` loop, for the range of its counters


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, numbers: Sequence[float]) -> "Range":
        return cls() if any(map(math.isnan, numbers)) else cls(min(numbers), max(numbers))

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    def holds(self, other: "Range") -> bool:
        return self.low <= other.low and other.high <= self.high


def _union(*ranges: Range) -> Range:
    return Range.of(list(itertools.chain(*ranges)))


def _sum(a: Range, b: Range) -> Range:
    return Range.of([a.low + b.low, a.high + b.high])


def _product(a: Range, b: Range) -> Range:
    return Range.of([x * y for x in a for y in b])


def _power(a: Range, exponent: float) -> Range:
    size = 2.0 ** min(exponent * math.log2(max(a.size, 1)), 99) if exponent >= 0 else math.inf
    return Range(-size * (a.low < 0), size) if size < math.inf else Range()


def _largest(a: Range, b: Range) -> Range:
    return Range(*map(max, a, b))


def _smallest(a: Range, b: Range) -> Range:
    return Range(*map(min, a, b))


def _whole(a: Range) -> Range:
    return Range(float(np.floor(a.low)), float(np.ceil(a.high)))


# Each takes the ranges of the inputs, and last the most terms that one result can have.
_GROWING: dict[str, Callable[..., Range]] = {
    "add": lambda a, b, _: _sum(a, b),
    "sub": lambda a, b, _: _sum(a, Range(-b.high, -b.low)),
    "neg": lambda a, _: Range(-a.high, -a.low),
    "mul": lambda a, b, _: _product(a, b),
    "square": lambda a, _: _power(a, 2),
    "integer_pow": _power,
    "pow": lambda a, b, _: _power(a, b.size),
    "dot_general": lambda a, b, count: _product(_product(a, b), Range(0, count)),
    "scatter-add": lambda a, _, b, count: _sum(a, _product(b, Range(0, count))),
    **dict.fromkeys(("reduce_sum", "cumsum"), lambda a, count: _product(a, Range(0, count))),
    **dict.fromkeys(("reduce_prod", "cumprod"), _power),
}
_MOVING = (
    "broadcast_in_dim copy cummax cummin dynamic_slice name reduce_max reduce_min reshape rev "
    "slice split squeeze stop_gradient tile transpose unstack"
)
_OTHERS: dict[str, Callable[..., Range]] = {
    **dict.fromkeys(_MOVING.split(), lambda a, *_: a),
    **dict.fromkeys(("concatenate", "pad", "stack"), _union),
    **dict.fromkeys(("ceil", "floor", "round"), _whole),
    **dict.fromkeys(("argmax", "argmin"), lambda _: Range(0, _SMALL)),
    "abs": lambda a: Range(0, a.size),
    "clamp": lambda low, a, high: _smallest(_largest(a, low), high),
    "dynamic_update_slice": lambda a, b, *_: _union(a, b),
    "gather": lambda a, _: a,
    "max": _largest,
    "min": _smallest,
    "scatter": lambda a, _, b: _union(a, b),
    "select_n": lambda _, *cases: _union(*cases),
    "sign": lambda _: Range(-1, 1),
}


def check_integers(jaxpr: AnyJaxpr) -> None:
    """Raise `Unsupported` if an integer may have more digits than a double."""
    _ranges(jaxpr, [_of_type(variable) for variable in opened(jaxpr)[0].invars])


def _is_integer(atom: Atom) -> bool:
    return getattr(aval_of(atom).dtype, "kind", "") in ("i", "u")


def _of_type(atom: Atom) -> Range:
    kind = aval_of(atom).dtype
    if not _is_integer(atom):
        return Range(0, 1) if kind == np.bool_ else Range()
    limits = np.iinfo(kind)
    return Range(limits.min, limits.max) if kind.itemsize < 8 else Range(limits.min and -math.inf)


def _of_constant(value: ArrayLike, atom: Atom) -> Range:
    if getattr(aval_of(atom).dtype, "kind", "") not in ("i", "u", "f") or not np.size(value):
        return _of_type(atom)
    array = np.asarray(value)
    found = Range.of([float(array.min()), float(array.max())])
    if _is_integer(atom) and found.size >= _EXACT:
        raise Unsupported("integers beyond 2^53")
    return found


def _ranges(closed: AnyJaxpr, arguments: Sequence[Range]) -> list[Range]:
    jaxpr, constants = opened(closed)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values.update(zip(jaxpr.constvars, map(_of_constant, constants, jaxpr.constvars), strict=True))

    def read(atom: Atom) -> Range:
        return _of_constant(atom.val, atom) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: JaxprEqn, inputs: list[Range]) -> list[Range]:
    name, params = equation.primitive.name, equation.params
    if (called := called_jaxpr(equation)) is not None:
        return _ranges(called, inputs)
    if name == "cond":
        return list(map(_union, *(_ranges(branch, inputs[1:]) for branch in params["branches"])))
    if name == "scan":
        shared, carried = scan_counts(equation)
        return _of_loop(params["jaxpr"], inputs, slice(shared, shared + carried), params["length"])
    if name == "while":
        loop = WhileParts.of(params, inputs)
        state = slice(len(loop.body_constants), None)
        last = _of_loop(loop.body, [*loop.body_constants, *loop.state], state, _MOST_PASSES)
        _ranges(loop.test, [*loop.test_constants, *last])
        return last
    return [_result(equation, inputs, variable) for variable in equation.outvars]


def _result(equation: JaxprEqn, inputs: list[Range], variable: Atom) -> Range:
    name, params, whole = equation.primitive.name, equation.params, _of_type(variable)
    if name in _OTHERS:
        found = _OTHERS[name](*inputs)
    elif name == "iota":
        found = Range(0, params["shape"][params["dimension"]])
    elif name == "convert_element_type":
        found = _union(_whole(inputs[0]), Range(0, 1))  # NaN becomes zero
        if _is_integer(variable) and _is_integer(equation.invars[0]):
            _require_no_wide_wrap(found, variable)
    elif name in ("div", "rem") and _is_integer(variable):
        (a, b), is_by_zero = inputs, inputs[1].low <= 0 <= inputs[1].high
        size = a.size if name == "div" or is_by_zero else min(a.size, b.size)
        found = Range(-max(size, 1) if a.low < 0 or b.low <= 0 else 0, size)
        _require_no_wide_wrap(found, variable)
    elif name in _GROWING and _is_integer(variable):
        terms = max(math.prod(aval_of(atom).shape) for atom in equation.invars)
        found = _GROWING[name](*inputs, params.get("y", terms))
        is_step = name in ("add", "sub") and min(own.size for own in inputs) <= _SMALL
        if found.size >= _EXACT and not (name == "neg" or (is_step and found.size == math.inf)):
            raise Unsupported("sums and products of integers that may pass 2^53")
        _require_no_wide_wrap(found, variable)
    else:
        return whole
    return found if whole.holds(found) else whole


def _require_no_wide_wrap(found: Range, variable: Atom) -> None:
    if aval_of(variable).dtype == np.uint64 and found.low < 0:
        raise Unsupported("unsigned integers of 64 bits that may wrap")


def _of_loop(body: AnyJaxpr, inputs: list[Range], carried: slice, passes: int) -> list[Range]:
    """The ranges of a loop's results. Each integer is first tried as a counter with fixed steps."""
    variables, first = opened(body)[0].invars[carried], inputs[carried]
    wholes = list(map(_of_type, variables))

    def after(state: list[Range]) -> list[Range]:
        arguments = list(inputs)
        arguments[carried] = state
        return _ranges(body, arguments)

    def grown(start: Range, step: Range, count: int) -> Range:
        return _sum(start, _product(step, Range(count, count)))

    state = [a if _is_integer(v) else b for a, b, v in zip(first, wholes, variables, strict=True)]
    results = after(state)
    if all(map(Range.holds, state, results)):
        return [*state, *results[len(state) :]]
    steps = [
        Range(min(new.low - old.low, 0), max(new.high - old.high, 0)) if old.size < _EXACT else old
        for old, new in zip(state, results, strict=False)
    ]
    state = [grown(start, step, passes) for start, step in zip(state, steps, strict=True)]
    while True:
        state = [a if b.holds(a) else b for a, b in zip(state, wholes, strict=True)]
        results = after(state)
        is_right = [
            old == whole or grown(old, step, 1).holds(new)
            for old, whole, step, new in zip(state, wholes, steps, results, strict=False)
        ]
        if all(is_right):
            return [*state, *results[len(state) :]]
        state = [a if right else b for a, b, right in zip(state, wholes, is_right, strict=True)]
