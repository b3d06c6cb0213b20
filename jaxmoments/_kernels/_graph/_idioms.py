"""Runs of three operations that work on the bits of a double, and must be translated as one.

No double could hold the 64-bit integers between them.
"""

import functools
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxmoments._core import Atom, aval_of
from jaxmoments._kernels._graph._arithmetic import Function, cleared, sign_bit

_BITCAST = "bitcast_convert_type"


def find_idioms(equations: Sequence[JaxprEqn], outputs: Sequence[Atom]) -> dict[int, Function]:
    """For the place of each such run, the function of its first input that it computes."""
    found = {}
    for place in range(len(equations) - 2):
        first, second, third = equations[place : place + 3]
        if first.primitive.name != _BITCAST or len(second.invars) != 2 or not third.invars:
            continue
        bits, number = second.invars
        uses = [*outputs, *(atom for later in equations[place + 1 :] for atom in later.invars)]
        if (
            bits is first.outvars[0]
            and third.invars[0] is second.outvars[0]
            and sum(atom is bits or atom is third.invars[0] for atom in uses) == 2
            and (aval_of(first.invars[0]).dtype, aval_of(bits).dtype) == (np.float64, np.int64)
            and isinstance(number, Literal)
            and np.ndim(number.val) == 0
            and (function := _idiom(second, int(number.val), third))
        ):
            found[place] = function
    return found


def _idiom(second: JaxprEqn, number: int, third: JaxprEqn) -> Function | None:
    steps = second.primitive.name, third.primitive.name, aval_of(third.outvars[0]).dtype
    if steps == ("and", _BITCAST, np.float64) and -(2**52) <= number < 0:  # as in JAX's `ndtr`
        return functools.partial(cleared, bits=~number)
    if steps == ("shift_right_arithmetic", "convert_element_type", np.bool_) and number == 63:
        return sign_bit
    return None
