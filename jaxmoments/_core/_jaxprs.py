"""A function as JAX has traced it, and walks through its primitive operations."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun
from jax.interpreters.ad import zeros_like_aval
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxmoments._core._arrays import float64_if
from jaxmoments._core._meshes import without_mesh

AnyJaxpr = Jaxpr | ClosedJaxpr
Atom = Var | Literal
# What an interpreter holds for a variable is its own affair: an array, a series or a block.
Rule = Callable[[JaxprEqn, list[PyTree]], Sequence[PyTree]]
_Made = TypeVar("_Made")

BEYOND_FIRST_ORDER = "beyond first order"

USUALLY = "usually"
_CALLS = frozenset(
    "checkpoint closed_call core_call custom_jvp_call custom_vjp_call "
    "eval_jaxpr jit remat remat2".split()
)


def trace_pruned(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[ClosedJaxpr, PyTreeDef]:
    """The operations that the outputs of `function` need, and the outputs' tree."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    needed, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    return ClosedJaxpr(needed, traced.consts), jax.tree.structure(shapes)


def interpret(traced: ClosedJaxpr, arguments: Sequence[PyTree], rule: Rule) -> list[PyTree]:
    """Run `traced` with `rule` in the place of each operation. Inner `jit`s are opened."""
    values = bind_inputs(traced, arguments)
    for equation in traced.jaxpr.eqns:
        inputs = read(values, equation.invars)
        if equation.primitive.name == "jit":
            outputs: Sequence[PyTree] = interpret(equation.params["jaxpr"], inputs, rule)
        else:
            outputs = rule(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(values, traced.jaxpr.outvars)


def bind_inputs(traced: ClosedJaxpr, arguments: Sequence[PyTree]) -> dict[Var, PyTree]:
    variables = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
    return dict(zip(variables, [*traced.consts, *arguments], strict=True))


def read(values: dict[Var, PyTree], atoms: Sequence[Atom]) -> list[PyTree]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def apply(equation: JaxprEqn, inputs: Sequence[PyTree]) -> list[PyTree]:
    """Run one operation on the inputs, as JAX would."""
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def beyond_first_order(is_special: Array) -> Array:
    """Marks where an SED takes another formula, which only its higher derivatives need."""
    return checkpoint_name(is_special, BEYOND_FIRST_ORDER)


class Program:
    """A jaxpr, with all that was derived from it or compiled for it."""

    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        self.jaxpr = jaxpr
        self._derived: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, function: Callable[..., Sequence[PyTree]], avals: Iterable[PyTree]) -> "Program":
        with without_mesh():
            return cls(jax.make_jaxpr(function)(*map(as_shape, avals)))

    def __call__(self, *arguments: PyTree) -> list[PyTree]:
        return list(jaxpr_as_fun(self.jaxpr)(*arguments))

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.jaxpr.eqns)} operations>"

    def derived(self, key: Hashable, make: Callable[[], _Made]) -> _Made:
        """Return `make()`, which is called only once for each key."""
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]

    def pruned(self, is_wanted: tuple[bool, ...]) -> tuple["Program", list[bool]]:
        """The program for some of the outputs, and which inputs that needs."""

        def prune() -> tuple[Program, list[bool]]:
            jaxpr, is_used = dce_jaxpr(self.jaxpr.jaxpr, is_wanted)
            return Program(ClosedJaxpr(jaxpr, self.jaxpr.consts)), is_used

        return self.derived(("pruned", is_wanted), prune)

    def of_some(
        self, arguments: Sequence[Array], places: Sequence[int]
    ) -> Callable[..., list[Array]]:
        """The program as a function of the arguments in those places."""

        def function(*values: Array) -> list[Array]:
            given = dict(zip(places, values, strict=True))
            return self(*(given.get(place, old) for place, old in enumerate(arguments)))

        return function

    def transposed(
        self, linear: Sequence[int], is_given: tuple[bool, ...]
    ) -> Callable[..., list[Array]]:
        """The transpose along the arguments in which the program is linear.

        It takes the other arguments, and then the cotangents of the outputs that have one.
        """
        avals = self.jaxpr.in_avals
        known = [k for k in range(len(avals)) if k not in linear]

        def transpose(*arguments: Array) -> list[Array]:
            pruned, is_used = self.pruned(is_given)
            given = dict(zip(known, arguments, strict=False))

            def function(*values: Array) -> list[Array]:
                every = given | dict(zip(linear, values, strict=True))
                return pruned(*(every[k] for k, used in enumerate(is_used) if used))

            zeros = [zeros_like_aval(avals[k]) for k in linear]
            return list(jax.vjp(function, *zeros)[1](list(arguments[len(known) :])))

        return transpose

    @functools.cached_property
    def types(self) -> list[np.dtype]:
        """The types of the arguments."""
        return [aval.dtype for aval in self.jaxpr.in_avals]

    @functools.cached_property
    def results(self) -> list[jax.ShapeDtypeStruct]:
        return list(map(as_shape, self.jaxpr.out_avals))


def closure_converted(traced: ClosedJaxpr) -> tuple[Callable[..., list[Array]], list[Array]]:
    """The tracers that a jaxpr closes over, and the jaxpr as a function that takes them last."""
    jaxpr, count = traced.jaxpr, len(traced.in_avals)
    tracers = {k: c for k, c in enumerate(traced.consts) if isinstance(c, jax.core.Tracer)}

    def function(*arguments: Array) -> list[Array]:
        consts = list(traced.consts)
        for place, value in zip(tracers, arguments[count:], strict=True):
            consts[place] = value.astype(aval_of(jaxpr.constvars[place]).dtype)
        return jax.core.eval_jaxpr(jaxpr, consts, *arguments[:count])

    return function, list(tracers.values())


def usually(is_so: Bool[Array, ""]) -> Bool[Array, ""]:
    """Mark a condition that rarely fails. A kernel that assumes it is tried first."""
    return checkpoint_name(is_so, USUALLY)


def aval_of(atom: Atom) -> ShapedArray:
    """The shape and type of a variable. JAX's own annotations allow for other kinds of value."""
    return cast(ShapedArray, atom.aval)


def as_shape(aval: PyTree) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def opened(jaxpr: AnyJaxpr) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """The operations and the constants, whether or not the jaxpr has any."""
    return cast(Jaxpr, getattr(jaxpr, "jaxpr", jaxpr)), getattr(jaxpr, "consts", ())


def called_jaxpr(equation: JaxprEqn) -> AnyJaxpr | None:
    """The jaxpr of an operation that is a call or stands for simpler ones; otherwise None."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return params.get("jaxpr") or params["call_jaxpr"]
    expand = None
    if name == "call_hi_primitive":  # which JAX 0.12 expands only to lower it
        expand = getattr(equation.primitive, "to_lojax", None)
    elif name == "while" and aval_of(opened(params["cond_jaxpr"])[0].outvars[0]).shape:
        expand = _while_any
    if expand is None:
        return None
    shapes = [as_shape(atom.aval) for atom in equation.invars]
    with float64_if(any(shape.dtype.itemsize == 8 for shape in shapes)):
        return jax.make_jaxpr(functools.partial(expand, **params))(*shapes)


class WhileParts(NamedTuple):
    """A `while` operation taken apart. Each jaxpr takes its constants and then the state."""

    test: ClosedJaxpr
    test_constants: list[PyTree]
    body: ClosedJaxpr
    body_constants: list[PyTree]
    state: list[PyTree]

    @classmethod
    def of(cls, params: Mapping[str, Any], inputs: Sequence[PyTree]) -> "WhileParts":
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, body, inputs = params["cond_jaxpr"], params["body_jaxpr"], list(inputs)
        return cls(test, inputs[:middle], body, inputs[middle:end], inputs[end:])


def _while_any(*inputs: Array, **params: Any) -> list[Array]:
    """A loop whose test is an array, as `vmap` makes it. Entries that have ended stand still."""
    loop = WhileParts.of(params, inputs)

    def tested(state: Sequence[Array]) -> tuple[Array, list[Array]]:
        return jaxpr_as_fun(loop.test)(*loop.test_constants, *state)[0], list(state)

    def step(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        goes_on, state = carry

        def kept(new: Array, old: Array) -> Array:
            mask = jax.lax.broadcast_in_dim(goes_on, new.shape, range(goes_on.ndim))
            return jax.lax.select(mask, new, old)

        following = jaxpr_as_fun(loop.body)(*loop.body_constants, *state)
        return tested(list(map(kept, following, state)))

    return jax.lax.while_loop(lambda carry: carry[0].any(), step, tested(loop.state))[1]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried.

    Versions of JAX record that in different ways, but only what is scanned has one more axis.
    """

    def unscanned(outer: Sequence[Atom], inner: Sequence[Atom]) -> int:
        return sum(aval_of(a).ndim == aval_of(b).ndim for a, b in zip(outer, inner, strict=True))

    body = opened(equation.params["jaxpr"])[0]
    carried = unscanned(equation.outvars, body.outvars)
    return unscanned(equation.invars, body.invars) - carried, carried
