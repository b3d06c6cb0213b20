"""JAX's operations on single numbers, as nodes. Every number is held as a double.

Elementary functions come from plain arithmetic, so that all lanes compute them at once.
"""

import functools
import math
import struct
import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from jaxmoments._core import Keywords
from jaxmoments._kernels._graph._nodes import Node, Operand, Unsupported

# ln 2 in two parts, of which the first times any power that is needed is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROOT_HALF = 0x3FE6A09E667F3BCD

Function = Callable[..., Node]

_IN_C = (
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp2 lgamma log2 sin sinh tan "
    "tanh"
)


def _from_bits(bits: int) -> float:
    return float(struct.unpack("d", struct.pack("Q", bits))[0])


def is_nan(x: Node) -> Node:
    return ~x.equals(x)


def is_finite(x: Node) -> Node:
    return abs(x) < math.inf


def maximum(a: Node, b: Operand) -> Node:
    """The larger of two numbers, or NaN if either is NaN."""
    return _extreme(a, a.graph.as_node(b), is_largest=True)


def minimum(a: Node, b: Operand) -> Node:
    return _extreme(a, a.graph.as_node(b), is_largest=False)


def _extreme(a: Node, b: Node, is_largest: bool) -> Node:
    if a.is_mask:
        return a | b if is_largest else a & b
    if b.op == "constant":  # whose test for NaN then folds away
        a, b = b, a
    return is_nan(a).choose(a, (a > b if is_largest else a < b).choose(a, b))


def _with_signed_zeros(a: Node, b: Node, is_largest: bool) -> Node:
    """The extreme in which -0 is less than 0, as it is in JAX."""
    if b.op == "constant":
        a, b = b, a
    if a.op == "constant" and a.value == 0 and not a.is_mask and np.signbit(a.value) != is_largest:
        return (a >= b if is_largest else a <= b).choose(a, b)  # it wins a tie
    if a.op == "constant" or a.is_mask:
        return _extreme(a, b, is_largest)
    # These two differ just at a tie and beside NaN, and the union of their bits is -0 or NaN there.
    first, second = ((x > y if is_largest else x < y).choose(x, y) for x, y in [(a, b), (b, a)])
    either = first.apply("or_bits", second)
    return either - first.apply("xor_bits", second) if is_largest else either


def horner(x: Node, *coefficients: Operand) -> Node:
    last = x.graph.as_node(coefficients[-1])
    return functools.reduce(lambda total, c: total * x + c, coefficients[-2::-1], last)


def _polynomial(coefficients: list[float], x: Node) -> Node:
    """Evaluate the even and the odd terms separately, so that neither waits for the other."""
    return horner(x * x, *coefficients[::2]) + x * horner(x * x, *coefficients[1::2])


@functools.cache
def _exponential_coefficients() -> list[float]:
    """The series of `(exp(r) - 1 - r) / r^2`, shortened by Chebyshev economisation."""
    series = np.polynomial.Polynomial([1 / math.factorial(n) for n in range(2, 15)])
    chebyshev = series.convert(domain=[-0.35, 0.35], kind=np.polynomial.Chebyshev)
    surplus = (chebyshev - chebyshev.cutdeg(9)).convert(kind=np.polynomial.Polynomial)
    return list((series - surplus).coef[:10])


def _reduced(x: Node) -> tuple[Node, Node]:
    """`2^(k - 1)` and `expm1(r)`, where `x = k ln 2 + r`. `2^k` itself could overflow."""
    low, high = (sys.float_info.min_exp - 1.3) * math.log(2), 1024.3 * math.log(2)
    x = minimum(maximum(x, low), high)
    # This sum has a whole number in its lowest bits, from where that moves to the exponent.
    shift = 1.5 * 2.0**52 + 1022
    biased = x * (1 / math.log(2)) + shift
    k = biased - shift
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    # A CPU overlaps the passes of a short loop, and keeps its constants in registers.
    staged = in_earlier_loop if x.graph.splits_loops else lambda node: node
    r = staged(r)
    rest = r + r * r * _polynomial(_exponential_coefficients(), r)
    return staged(biased.apply("to_exponent")), staged(rest)


def in_earlier_loop(x: Node) -> Node:
    """The same row of numbers, stored by one loop for the next to read."""
    return x.graph.tabulated(x) if x.counters else x


def exp(x: Node) -> Node:
    half, rest = _reduced(x)
    return half * (2.0 + 2.0 * rest)


def expm1(x: Node) -> Node:
    half, rest = _reduced(x)
    return x.equals(0.0).choose(x, 2.0 * (half * rest + (half - 0.5)))


def log(x: Node) -> Node:
    """The logarithm, from `x = 2^k (1 + f)` and `ln(1 + f) = 2 artanh(f / (2 + f))`."""
    moved = x.apply("add_bits", _from_bits(0x3FF0000000000000 - _ROOT_HALF))
    k = moved.apply("from_exponent").apply("add_bits", 2.0**52) - (2.0**52 + 1023)
    fraction = moved.apply("and_bits", _from_bits(2**52 - 1))
    f = fraction.apply("add_bits", _from_bits(_ROOT_HALF)) - 1.0
    s, half_square = f / (2.0 + f), 0.5 * f * f
    series = s * s * _polynomial([2 / n for n in range(3, 23, 2)], s * s)
    value = k * _LN2_HIGH + (f - (half_square - (s * (half_square + series) + k * _LN2_LOW)))
    tiny = sys.float_info.min  # a subnormal number counts as zero, on a GPU too
    unusual = (x <= -tiny).choose(math.nan, (x < tiny).choose(-math.inf, x))
    return ((x >= tiny) & (x < math.inf)).choose(value, unusual)


def log1p(x: Node) -> Node:
    rounded = 1.0 + x
    value = log(rounded)
    return x.equals(0.0).choose(
        x, is_finite(value).choose(value + (x - (rounded - 1.0)) / rounded, value)
    )


def whole_power(x: Node, n: int) -> Node:
    if n < 0:
        return 1.0 / whole_power(x, -n)
    if n <= 1:
        return x if n else x.graph.constant(1.0)
    half = whole_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def power(x: Node, y: Node) -> Node:
    """`exp(y ln x)`, in which pixels share the logarithm of a frequency.

    Each special case is found from `x` alone or `y` alone, and so outside a loop over channels.
    """
    if y.op == "constant" and abs(y.value) <= 64 and y.value.is_integer():
        return whole_power(x, int(y.value))

    def finite(value: Node) -> Node:
        return minimum(maximum(value, -sys.float_info.max), sys.float_info.max)

    is_whole, is_even = (own.apply("trunc").equals(own) for own in (y, 0.5 * y))
    of_minus_zero = (is_whole & ~is_even).choose(-2.0, 2.0)
    of_minus_one = is_whole.choose(of_minus_zero, math.nan)
    is_edge = x.equals(-math.inf) | x.apply("or_bits", 1.0).equals(-1.0) & x.equals(0.0)
    two = is_edge.choose(of_minus_zero, (x < 0.0).choose(of_minus_one, 2.0))
    half, rest = _reduced(finite(y) * finite(log(abs(x))))
    return (x.equals(1.0) | y.equals(0.0)).choose(1.0, half * (two + two * rest))


def opaque(x: Node) -> Node:
    """The same number, hidden from the graph's folding of constants."""
    return x.apply("xor_bits", 0.0)


def in_type(x: Node, kind: np.dtype) -> Node:
    """Round, wrap or convert to a boolean, as arithmetic in that type would."""
    if kind == np.bool_:
        return x if x.is_mask else ~x.equals(0.0)
    if kind == np.float32:
        return x.apply("to_single")
    if kind.kind == "f" or kind.itemsize == 8:
        return x
    lowest, span = float(np.iinfo(kind).min), 2.0 ** (8 * kind.itemsize)
    return x - span * ((x - lowest) / span).apply("floor")


def cleared(x: Node, bits: int) -> Node:
    """The number without those bits of its fraction."""
    return x.apply("xor_bits", x.apply("and_bits", _from_bits(bits)))


def sign_bit(x: Node) -> Node:
    return x.apply("and_bits", -0.0).apply("or_bits", 1.0) < 0.0


def sign(x: Node) -> Node:
    return (x > 0.0).choose(1.0, (x < 0.0).choose(-1.0, x))


def from_library(name: str, *args: Node) -> Node:
    """C's function of that name, called for one lane after another."""
    return args[0].graph.operate("call", *args, value=name)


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
    "exp2m1": lambda x: (x < 1.0).choose(expm1(x * math.log(2)), from_library("exp2", x) - 1.0),
    "expm1": expm1,
    "floor": lambda x: x.apply("floor"),
    "fma": partial(from_library, "fma"),
    "fmuladd": lambda a, b, c: a * b + c,
    "ge": _compared(Node.__ge__),
    "gt": _compared(Node.__gt__),
    "is_finite": is_finite,
    "le": _compared(Node.__le__),
    "le_to": lambda a, b: (a <= b) | is_nan(b),
    "log": log,
    "log1p": log1p,
    "log2p1": lambda x: log1p(x) / math.log(2),
    "logistic": lambda x: 1.0 / (1.0 + exp(-x)),
    "lt": _compared(Node.__lt__),
    "lt_to": lambda a, b: (a < b) | (is_nan(b) & ~is_nan(a)),
    "max": partial(_with_signed_zeros, is_largest=True),
    "min": partial(_with_signed_zeros, is_largest=False),
    "mul": Node.__mul__,
    "ne": _compared(lambda a, b: ~a.equals(b)),
    "neg": Node.__neg__,
    "one_minus_square": lambda x: (1.0 + x) * (1.0 - x),
    "polynomial": horner,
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


def scalar_function(
    name: str, params: Keywords, given: np.dtype, wanted: np.dtype
) -> Function | None:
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
    if given.kind == "f" and wanted.kind in "iu":
        limits = np.iinfo(wanted)
        whole = minimum(maximum(x.apply("trunc"), float(limits.min)), math.nextafter(limits.max, 0))
        return is_nan(x).choose(0.0, -(-whole).apply("floor"))
    if given.kind in "iu" and wanted.kind == "f":
        return x.equals(0.0).choose(0.0, x)  # an integer's zero has no sign
    return x if wanted.kind == "b" else as_number(x)
