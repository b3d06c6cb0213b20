"""A user's function as it was at one moment, in a form that nothing later can change.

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
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from jaxmoments._core import (
    AccuracyWarning,
    AnyArray,
    Atom,
    InputError,
    apply,
    interpret,
    note_traced,
    trace_pruned,
    warn,
)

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

    def __init__(
        self, function: Callable[..., PyTree], shapes: Sequence[jax.ShapeDtypeStruct]
    ) -> None:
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

    def __call__(self, tracers: Sequence[PyTree], arguments: Sequence[PyTree]) -> PyTree:
        if any(_checksum(array) != checksum for array, checksum in self._watched):
            raise InputError(
                "An array that this SED's custom_jvp rule reads was changed in place after the "
                "component was made. Make the component again."
            )
        note_traced(self.digest)
        given = iter(tracers)
        consts = [next(given) if value is None else value for value in self._traced.consts]
        outputs = interpret(ClosedJaxpr(self._traced.jaxpr, consts), arguments, apply)
        return self._outputs.unflatten(outputs)


def _without_old_traces(
    function: Callable[..., PyTree], shapes: Sequence[jax.ShapeDtypeStruct]
) -> contextlib.AbstractContextManager[object]:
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


def _is_part_of_jax(function: object) -> bool:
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
        types_in: list[PyTree] = [atom.aval for atom in equation.invars]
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


def _differentiated(equation: JaxprEqn, *inputs: PyTree) -> PyTree:
    first = equation.params.get("num_consts", 0)
    varying = {
        place: value
        for place, value in enumerate(inputs)
        if place >= first and jnp.issubdtype(value.dtype, jnp.inexact)
    }

    def of_varying(values: dict[int, PyTree]) -> list[PyTree]:
        return apply(equation, [values.get(place, old) for place, old in enumerate(inputs)])

    return jax.jvp(of_varying, (varying,), (varying,))


def _copied(value: PyTree) -> PyTree:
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

    def __init__(self, jaxprs: object) -> None:
        self.words: list[object] = []
        self.foreign: list[object] = []
        self.arrays: list[np.ndarray] = []
        self._seen: set[int] = set()
        self._add(jaxprs)

    def _add(self, value: object) -> None:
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

    def _add_array(self, value: AnyArray) -> None:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
        self.words.append((value.dtype.name, value.shape, _checksum(np.asarray(value))))

    def _add_jaxpr(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Atom, int] = {}

        def add_atoms(atoms: Sequence[Atom]) -> None:
            self.words.append([str(atom.aval) for atom in atoms])
            for atom in atoms:
                if isinstance(atom, Literal):
                    self._add([atom.val])
                else:
                    self._add(numbers.setdefault(atom, len(numbers)))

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

    def _add_callback(self, value: object) -> None:
        """A `lambda` is new in each trace, but its code and what it closes over need not be."""
        parts: Sequence[object]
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


def _is_rule(value: object) -> bool:
    """Whether this is a function that JAX has yet to trace, whose `repr` changes when it has."""
    return hasattr(value, "call_wrapped")


@jax.tree_util.register_pytree_node_class
class Snapshot:
    """Calls a function as it was when `Snapshot.of` saw it, and has that function's attributes.

    Its leaves are the function's own numbers, and any tracers that the function closed over.
    Two have the same structure if they come from one function and it did the same both times.
    So JAX reuses a compiled program just when that is right.
    """

    def __init__(
        self, program: "_Program", leaves: Sequence[PyTree], tracers: Sequence[PyTree]
    ) -> None:
        self._program, self._leaves, self._tracers = program, tuple(leaves), tuple(tracers)

    @classmethod
    def of(cls, function: Callable[..., PyTree], /, *args: PyTree, **kwargs: PyTree) -> "Snapshot":
        """Record a pytree that can be called, for arguments that are shaped like these."""
        form, leaves = _split(function)
        arguments, values = _split((args, kwargs))
        with jax.enable_x64(True):
            program = _Program(form, _Call(arguments, _shapes([*leaves, *values])))
        copies = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        return cls(program, copies, program.tracers)

    def __call__(self, /, *args: PyTree, **kwargs: PyTree) -> PyTree:
        if not self._program.recordings:
            return _unvectorized(self.__wrapped__)(*args, **kwargs)
        arguments, values = _split((args, kwargs))
        shapes = _shapes(values := [*self._leaves, *values])
        values = [jnp.asarray(v, shape.dtype) for v, shape in zip(values, shapes, strict=True)]
        return self._program.recording(_Call(arguments, shapes))(self._tracers, values)

    @property
    def __wrapped__(self) -> PyTree:
        """The function itself, which may have changed since."""
        return self._program.form.filled(self._leaves)

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") or name == "_program":
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def tree_flatten(self) -> tuple[tuple[PyTree, PyTree], "_Program"]:
        return (self._leaves, self._tracers), self._program

    @classmethod
    def tree_unflatten(cls, program: "_Program", children: Sequence[PyTree]) -> "Snapshot":
        return cls(program, *children)


def recorded_digest(function: Callable[..., PyTree]) -> str | None:
    """That of a snapshot's operations and constants, which is the same in any process."""
    return function._program.digest if isinstance(function, Snapshot) else None


def _unvectorized(function: PyTree) -> PyTree:
    """Without `jnp.vectorize`, which drops keyword arguments and adds nothing for one frequency."""
    if isinstance(function, functools.partial):
        if (inner := _unvectorized(function.func)) is not function.func:
            return functools.partial(inner, *function.args, **function.keywords)
    elif getattr(function, "__code__", None) is jnp.vectorize(abs).__code__:
        return _unvectorized(function.__wrapped__)
    elif isinstance(function, jax.stages.Wrapped):  # under `jit`
        wrapped = getattr(function, "__wrapped__", None)
        if (inner := _unvectorized(wrapped)) is not wrapped:
            return inner
    return function


class _Form(NamedTuple):
    """A pytree without its numbers, each of which leaves a None among the leaves."""

    structure: PyTreeDef
    others: tuple[object, ...]

    def filled(self, numbers: Sequence[ArrayLike]) -> PyTree:
        given = iter(numbers)
        return self.structure.unflatten([next(given) if o is None else o for o in self.others])


class _Call(NamedTuple):
    """The form of `(args, kwargs)`, and the shapes of the function's numbers and then theirs."""

    arguments: _Form
    shapes: tuple[jax.ShapeDtypeStruct, ...]


def _split(tree: PyTree) -> tuple[_Form, list[PyTree]]:
    leaves, structure = jax.tree.flatten(tree)
    others = [None if eqx.is_array_like(x) and not isinstance(x, bool) else x for x in leaves]
    numbers = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return _Form(structure, tuple(others)), numbers


def _shapes(values: Sequence[PyTree]) -> tuple[jax.ShapeDtypeStruct, ...]:
    """Real numbers take the present precision, whichever they were made in."""

    def shape(value: PyTree) -> jax.ShapeDtypeStruct:
        dtype = jnp.result_type(value)
        is_real = jnp.issubdtype(dtype, jnp.floating)
        return jax.ShapeDtypeStruct(np.shape(value), jnp.result_type(float) if is_real else dtype)

    return tuple(map(shape, values))


class _Program:
    """The recordings of one function: the first in float64, and others as calls need them."""

    def __init__(self, form: _Form, first: _Call) -> None:
        self.form, self._first = form, first
        self.recordings: dict[tuple[_Call, bool], Recording] = {}
        self._original: Recording | None = None
        # A function that cannot be traced is called as it is, and so explains itself when used.
        with contextlib.suppress(Exception), jax.enable_x64(True):
            self._original = self.recordings[first, True] = self._record(first)
        self.digest = self._original.digest if self._original else None
        self.tracers = self._original.tracers if self._original else []

    def _filled(self, call: _Call, numbers: Sequence[ArrayLike]) -> tuple[PyTree, ...]:
        """The function, its `args` and its `kwargs`."""
        count = sum(other is None for other in self.form.others)
        return self.form.filled(numbers[:count]), *call.arguments.filled(numbers[count:])

    def _record(self, call: _Call) -> Recording:
        def function(*numbers: ArrayLike) -> PyTree:
            called, args, kwargs = self._filled(call, numbers)
            return _unvectorized(called)(*args, **kwargs)

        return Recording(function, call.shapes)

    def recording(self, call: _Call) -> Recording:
        if (key := (call, _is_x64())) not in self.recordings:
            self._require_unchanged()
            self.recordings[key] = self._record(call)
        return self.recordings[key]

    def _require_unchanged(self) -> None:
        with jax.enable_x64(True):
            now = self._record(self._first)
        assert self._original
        # JAX's float32 copies of its arrays change the digest too, and then there is no telling.
        before, after = (each.array_types.count("float32") for each in (self._original, now))
        if now.digest != self.digest and after <= before:
            raise InputError(
                "This SED has changed since its component was made, and is now called in another "
                "precision or with other shapes. Make the component again."
            )

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, _Program) and self._original and other._original):
            return self is other
        return self.digest == other.digest and _are_same(self._parts(), other._parts())

    def _parts(self) -> list[object]:
        assert self._original
        return [self.form.structure, *self.form.others, self._first, *self._original.foreign]

    def __deepcopy__(self, memo: object) -> "_Program":
        return self

    def __reduce__(self) -> tuple[object, ...]:
        """Neither a jaxpr nor Equinox's tree structures survive pickling, so it is made anew."""
        call = self._filled(self._first, [np.zeros(s.shape, s.dtype) for s in self._first.shapes])
        return _unpickled, (*call, self.digest, jax.__version__)


def _unpickled(
    function: PyTree, args: PyTree, kwargs: PyTree, digest: str | None, version: str
) -> _Program:
    program = Snapshot.of(function, *args, **kwargs)._program
    if digest and version == jax.__version__ and program.digest != digest:
        warn(
            "A pickle holds an SED by its name, and this one no longer does what it did when its "
            "component was made. It is used as it is now. To have it as it was, restore the "
            "globals that it reads before you load it.",
            AccuracyWarning,
        )
    return program


def _is_x64() -> bool:
    return bool(jnp.result_type(float) == np.float64)


def _are_same(left: Sequence[object], right: Sequence[object]) -> bool:
    try:
        return list(left) == list(right)
    except (TypeError, ValueError):  # an `==` that compares arrays, as a dataclass's may
        return False
