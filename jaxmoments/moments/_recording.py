"""A function's operations as they are now, in a form that nothing later can change.

A function may read globals, closures, attributes or files, itself or through others. Only tracing
it finds them all: each ends as a number in its jaxpr.
"""

import collections
import contextlib
import copy
import dataclasses
import functools
import hashlib
import os
import re
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxmoments._core import InputError, apply, interpret, trace_pruned

# JAX keeps its first trace of whatever `jit`, `scan` or `cond` was given, for each value of this.
_OCCASION = jax.make_user_context()
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_MOST_RULES = 32  # a rule for a derivative calls its own function, and so on without end


class Recording:
    """The jaxpr of a function of arrays, with its own copy of each constant.

    Attributes:
        tracers: What the function closed over that has no value yet. A call passes them in.
        digest: Equal for equal operations and constants, in any process.
        foreign: The objects that its callbacks use, which can only be compared as they are.
        array_types: Those of the NumPy arrays that it read.
    """

    def __init__(self, function: Callable[..., Any], shapes: Sequence[Any]) -> None:
        with _without_old_traces(function, shapes):
            traced, self._outputs = trace_pruned(function, *shapes)
            rules = list(_rules(traced.jaxpr))
        self.tracers = [value for value in traced.consts if isinstance(value, jax.core.Tracer)]
        self._traced = _copied(traced)

        own, theirs = _Description(self._traced), _Description(rules)
        self.digest = hashlib.sha256(repr([own.words, theirs.words]).encode()).hexdigest()
        self.foreign = own.foreign + theirs.foreign
        self.array_types = [array.dtype.name for array in own.arrays if array.ndim]
        # JAX keeps the traces of rules to itself, so their arrays cannot be swapped for copies.
        self._watched = [(array, _checksum(array)) for array in theirs.arrays]

    def __call__(self, tracers: Sequence[Any], arguments: Sequence[Any]) -> Any:
        if any(_checksum(array) != checksum for array, checksum in self._watched):
            raise InputError(
                "An array that this SED's custom_jvp rule reads was changed in place after the "
                "component was made. Make the component again."
            )
        given = iter(tracers)
        consts = [next(given) if value is None else value for value in self._traced.consts]
        outputs = interpret(ClosedJaxpr(self._traced.jaxpr, consts), arguments, apply)
        return self._outputs.unflatten(outputs)


def _without_old_traces(function: Callable[..., Any], shapes: Sequence[Any]) -> Any:
    """A context in which all that the function calls is run anew.

    A new occasion always is one, but JAX never frees its traces. Most functions nest none of their
    own, and then only an inlined `jit` could hide an old trace.
    """

    def nests_its_own(equation: JaxprEqn) -> bool:
        inner = list(jaxprs_in_params(equation.params))
        if equation.primitive.name not in ("jit", "custom_jvp_call"):
            return bool(inner)
        return _has_users_rule(equation) or not all(map(_is_part_of_jax, inner))

    with contextlib.suppress(Exception), _OCCASION("any"):  # the real trace raises it again
        if not any(map(nests_its_own, _equations(jax.make_jaxpr(function)(*shapes).jaxpr))):
            return jax.disable_jit()
    return _OCCASION(object())


def _is_part_of_jax(function: Any) -> bool:
    origin = getattr(getattr(function, "debug_info", None), "func_src_info", "")
    return _JAX_FOLDER in str(origin)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _rules(jaxpr: Jaxpr) -> Iterator[ClosedJaxpr]:
    """Traces of the user's `custom_jvp` rules, lowest order first.

    JAX would trace each at its first use, when the globals may differ, and then keep it.
    """
    waiting = collections.deque(filter(_has_users_rule, _equations(jaxpr)))
    for _ in range(_MOST_RULES):
        if not waiting:
            return
        equation = waiting.popleft()
        types_in: list[Any] = [atom.aval for atom in equation.invars]
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in types_in]
        try:
            rule = jax.make_jaxpr(functools.partial(_differentiated, equation))(*shapes)
        except Exception:  # which matters only if that order is asked for, and is raised then
            continue
        yield rule
        waiting.extend(filter(_has_users_rule, _equations(rule.jaxpr)))


def _has_users_rule(equation: JaxprEqn) -> bool:
    rule = equation.params.get("jvp_jaxpr_fun")
    return equation.primitive.name == "custom_jvp_call" and not _is_part_of_jax(rule)


def _differentiated(equation: JaxprEqn, *inputs: Any) -> Any:
    first = equation.params.get("num_consts", 0)
    varying = {
        place: value
        for place, value in enumerate(inputs)
        if place >= first and jnp.issubdtype(value.dtype, jnp.inexact)
    }

    def of_varying(values: dict[int, Any]) -> list[Any]:
        return apply(equation, [values.get(place, old) for place, old in enumerate(inputs)])

    return jax.jvp(of_varying, (varying,), (varying,))


def _copied(value: Any) -> Any:
    """A jaxpr that shares no memory with the user's arrays, and has None for each tracer."""
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_with_copies(value.jaxpr), list(map(_copied, value.consts)))
    if isinstance(value, Jaxpr):
        return _with_copies(value)
    if isinstance(value, Literal):
        return Literal(_copied(value.val), value.aval)
    if isinstance(value, jax.core.Tracer):
        return None
    return copy.deepcopy(value) if isinstance(value, np.ndarray) else value


def _with_copies(jaxpr: Jaxpr) -> Jaxpr:
    def copied(equation: JaxprEqn) -> JaxprEqn:
        params = equation.params
        if list(jaxprs_in_params(params)):
            params = jax.tree.map(_copied, params)
        return equation.replace(invars=list(map(_copied, equation.invars)), params=params)

    return jaxpr.replace(
        eqns=list(map(copied, jaxpr.eqns)), outvars=list(map(_copied, jaxpr.outvars))
    )


def _checksum(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


class _Description:
    """All that decides what some jaxprs compute: in words, and as objects where words fail."""

    def __init__(self, jaxprs: Any) -> None:
        self.words: list[Any] = []
        self.foreign: list[Any] = []
        self.arrays: list[np.ndarray] = []
        self._seen: set[int] = set()
        self._add(jaxprs)

    def _add(self, value: Any) -> None:
        if isinstance(value, ClosedJaxpr):
            self._add(value.consts)
            self._add_jaxpr(value.jaxpr)
        elif isinstance(value, Jaxpr):
            self._add_jaxpr(value)
        elif isinstance(value, list | tuple):
            self.words.append(len(value))
            for item in value:
                self._add(item)
        elif isinstance(value, jax.core.Tracer):
            self.foreign.append(value)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._add_array(value)
        else:
            self.words.append(re.sub(r"0x[0-9a-fA-F]+", "", repr(value)))

    def _add_array(self, value: Any) -> None:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
        self.words.append((value.dtype.name, value.shape, _checksum(np.asarray(value))))

    def _add_jaxpr(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def add_atoms(atoms: Sequence[Any]) -> None:
            self.words.append([str(atom.aval) for atom in atoms])
            for atom in atoms:
                is_literal = isinstance(atom, Literal)
                self._add([atom.val] if is_literal else numbers.setdefault(atom, len(numbers)))

        add_atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.words.append(equation.primitive.name)
            add_atoms([*equation.invars, *equation.outvars])
            for name, value in sorted(equation.params.items()):
                if name == "callback":
                    self._add_callback(value)
                elif isinstance(value, ClosedJaxpr | Jaxpr) or not _is_rule(value):
                    self._add([name, value])
        add_atoms(jaxpr.outvars)

    def _add_callback(self, value: Any) -> None:
        """A `lambda` is new in each trace, but its code and what it closes over need not be."""
        parts: Sequence[Any]
        if isinstance(value, np.ndarray | np.generic | int | float | complex | str):
            return self._add(value)
        if isinstance(value, list | tuple):
            parts = value
        elif isinstance(value, dict):
            parts = list(value.items())
        elif isinstance(value, functools.partial):
            parts = [value.func, value.args, value.keywords]
        elif isinstance(value, types.FunctionType):
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = [value.__code__, value.__defaults__, value.__kwdefaults__, *closure]
        elif dataclasses.is_dataclass(value) and callable(value):
            self.foreign.append(type(value))
            parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
        else:
            return self.foreign.append(value)
        if id(value) not in self._seen:  # a function may close over itself
            self._seen.add(id(value))
            self.words.append(len(parts))
            for part in parts:
                self._add_callback(part)
            self._seen.remove(id(value))


def _is_rule(value: Any) -> bool:
    """Whether this is a function that JAX has yet to trace, whose `repr` changes when it has."""
    return hasattr(value, "call_wrapped")
