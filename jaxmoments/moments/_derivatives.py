"""Derivative spectra of any SED."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmoments._core import (
    InputError,
    Keywords,
    as_frequencies,
    as_parameter,
    common_shape,
    in_float64,
    unknown_name,
)
from jaxmoments.moments._snapshot import Snapshot
from jaxmoments.moments._taylor import taylor_coefficients
from jaxmoments.moments._terms import (
    VARIABLES,
    Index,
    Order,
    first_axis,
    index_factorial,
    multi_indices,
    orders_by_parameter,
    shifted,
    variables_by_parameter,
)

SED = Callable[..., ArrayLike]

# Beyond these, nested `jacfwd` and sparse series are too slow to compile.
HIGHEST_NESTED_ORDER = 3
MOST_SPARSE_TERMS = 21

_GIVE_A_RULE = "Wrap that part in jax.custom_jvp, with a rule that JAX can differentiate in turn."
# JAX raises these as plain errors, so its words are all that tells them apart.
_OBSTACLES = {
    "custom_vjp": (
        "This SED passes a parameter through a jax.custom_vjp function, which has no derivative in "
        "forward mode. Define it with jax.custom_jvp instead."
    ),
    "callbacks do not support JVP": (
        "This SED passes a parameter to a callback, which JAX cannot differentiate. Write it with "
        "jax.numpy, or give the callback its derivative with jax.custom_jvp."
    ),
    "vmap_method": (
        "This SED has a callback that JAX cannot map over frequencies and pixels. Give it "
        'vmap_method="sequential", or "broadcast_all" if it takes arrays.'
    ),
    "Differentiation rule for": "JAX lacks a derivative that this SED needs: {}. " + _GIVE_A_RULE,
    "cannot be differentiated": "JAX lacks a derivative that this SED needs: {}. " + _GIVE_A_RULE,
}


def derivatives(
    sed: SED,
    nu: Float[ArrayLike, "*frequencies"],
    params: Mapping[str, Float[ArrayLike, "*pixels"]],
    order: Order,
    *,
    variables: Mapping[str, str] | None = None,
) -> dict[Index, Float[Array, "*frequencies_and_pixels"]]:
    """Every distinct partial derivative of `sed(nu, **params)` up to `order`.

    Args:
        sed: A JAX function of one frequency in GHz and of named parameters.
        nu: Frequencies.
        params: Where to differentiate. Arrays add their axes after those of `nu`.
        order: The highest total order, or the highest for each parameter.
        variables: For any parameter, what to differentiate with respect to in its place:
            "logarithmic", "fractional" (`p / pbar - 1`) or "inverse" (`pbar / p - 1`).

    Returns:
        Derivatives by their powers, in the order of `params`. So `(2, 1)` is twice in the first
        parameter and once in the second. No factorial is divided out.

    Example:
        >>> spectra = jm.derivatives(jm.seds.power_law, np.array([1.0, np.e]), {"alpha": 0.0}, 2)
        >>> print(spectra[(2,)])  # ln^2 nu
        [0. 1.]
    """
    names = tuple(params)
    check_signature(sed, names)
    indices = multi_indices(orders_by_parameter(order, names))
    values = {name: as_parameter(value, name) for name, value in params.items()}
    shape = common_shape(values)
    kinds = variables_by_parameter(variables or {}, names)

    def at(sed: SED, nu: Array, pivot: list[Array]) -> list[Array]:
        pivot = [jnp.broadcast_to(value, shape) for value in pivot]
        return _derivatives(sed, nu, pivot, names, kinds, indices)

    given = as_it_is_now(sed, names), as_frequencies(nu, "`nu`"), list(values.values())
    spectra = in_float64("Derivative spectra", at, *given)
    return dict(zip(indices, spectra, strict=True))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _derivatives(
    sed: SED,
    nu: Array,
    pivot: list[Array],
    names: tuple[str, ...],
    variables: tuple[str, ...],
    indices: tuple[Index, ...],
) -> list[Array]:
    centre = dict(zip(names, pivot, strict=True))

    def spectrum(*values: Array) -> Array:
        return on_grid(sed, nu, dict(zip(names, values, strict=True)), centre)

    terms = expansion_terms(spectrum, pivot, variables, indices)
    return [term * float(index_factorial(k)) for k, term in zip(indices, terms, strict=True)]


@contextlib.contextmanager
def _explaining_obstacles() -> Iterator[None]:
    """Say what to do about an operation that JAX cannot differentiate or map."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, NotImplementedError) as error:
        for words, message in _OBSTACLES.items():
            if words in str(error):
                raise InputError(message.format(str(error).split(". ")[0])) from error
        raise


@_explaining_obstacles()
def expansion_terms(
    function: Callable[..., Array],
    pivot: Sequence[Array],
    variables: Sequence[str],
    indices: tuple[Index, ...],
    *,
    in_a_loop: bool = False,
) -> list[Array]:
    """`d^k f / k!` at the pivot for each index k, in the expansion variables.

    All three ways give the same numbers. `in_a_loop` asks for the one that runs fastest.
    """
    if len(indices) == 1:
        return [function(*pivot)]

    def of_offsets(*offsets: Array) -> Array:
        changes = zip(variables, offsets, pivot, strict=True)
        return function(*(VARIABLES[name].value(u, centre) for name, u, centre in changes))

    if in_a_loop and len(indices) <= MOST_SPARSE_TERMS:
        return taylor_coefficients(of_offsets, indices, sparse=True)
    if in_a_loop or sum(indices[-1]) > HIGHEST_NESTED_ORDER:
        return taylor_coefficients(of_offsets, indices)
    return nested_coefficients(of_offsets, indices)


def nested_coefficients(function: Callable[..., Array], indices: tuple[Index, ...]) -> list[Array]:
    """Taylor coefficients about zero, each by one `jacfwd` of the derivative before it."""
    # `jit` keeps each trace, so that the next order starts from it.
    partials = {indices[0]: jax.jit(function)}
    for index in indices[1:]:
        axis = first_axis(index)
        partials[index] = jax.jit(jax.jacfwd(partials[shifted(index, axis, -1)], argnums=axis))
    origin = [jnp.zeros(())] * len(indices[0])
    return [partials[index](*origin) * (1 / index_factorial(index)) for index in indices]


@_explaining_obstacles()
def on_grid(
    sed: SED,
    nu: Float[Array, "*frequencies"],
    params: Mapping[str, Float[Array, "*pixels"]],
    pivot: Mapping[str, Float[Array, "*pixels"]],
) -> Float[Array, "*frequencies_and_pixels"]:
    """The SED at every frequency for every pixel. It sees one of each at a time."""

    def at_one(frequency: Array, values: Mapping[str, Array]) -> Array:
        if (returned := sed(frequency, **values)) is None:
            raise InputError("An SED must return one real number, but this one returned nothing.")
        intensity = jnp.asarray(returned)
        if intensity.shape or jnp.iscomplexobj(intensity):
            raise InputError(
                "An SED must return one real number for one frequency, but this one returned "
                f"{intensity.dtype} of shape {intensity.shape}."
            )
        return intensity.astype(float)

    mapped: Callable[..., Array] = at_one
    for _ in range(max(map(jnp.ndim, params.values()), default=0)):
        mapped = jax.vmap(mapped, in_axes=(None, 0))
    for _ in range(jnp.ndim(nu)):
        mapped = jax.vmap(mapped, in_axes=(0, None))
    try:
        return mapped(nu, {**params, "pivot": dict(pivot)} if sees_pivot(sed) else dict(params))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "JAX cannot trace this SED. Write it with jax.numpy in place of numpy, scipy or "
            "math, and with jnp.where in place of `if`."
        ) from error


def sees_pivot(sed: SED) -> bool:
    """Whether the SED has a keyword-only `pivot`, through which it gets the pivot as a dict."""
    if isinstance(sed, Snapshot):
        sed = sed.__wrapped__
    while hasattr(sed, "func") and hasattr(sed, "keywords"):  # a partial, or JAX's box for one
        if "pivot" in sed.keywords:
            return False
        sed = sed.func
    try:
        argument = inspect.signature(sed).parameters.get("pivot")
    except ValueError:
        return False
    return argument is not None and argument.kind is argument.KEYWORD_ONLY


def as_pytree(sed: SED) -> SED:
    """The function as a pytree, so that whatever holds it can pass through `jit`."""
    is_plain = jax.tree_util.treedef_is_leaf(jax.tree.structure(sed)) and jax.tree.leaves(sed)
    return jax.tree_util.Partial(sed) if is_plain else sed


def as_it_is_now(sed: SED, names: Sequence[str]) -> SED:
    """The SED as a pytree that no later change to a global, an array or an attribute affects.

    JAX would otherwise know it by its identity, and reuse what it compiled before the change.
    """
    sed = as_pytree(sed)
    if _is_ours(sed):
        return sed
    params: Keywords = dict.fromkeys(names, 1.0)
    return Snapshot.of(sed, 1.0, **params | ({"pivot": params} if sees_pivot(sed) else {}))


def _is_ours(sed: SED) -> bool:
    """Ours read nothing that changes. A wrapper may copy a `__module__`, but not the globals."""
    function = sed.func if isinstance(sed, jax.tree_util.Partial) else sed
    is_function = inspect.isfunction(function)
    module = function.__globals__.get("__name__") if is_function else type(function).__module__
    return str(module).startswith("jaxmoments.")


def check_signature(sed: SED, names: Sequence[str]) -> None:
    """Refuse parameters that the SED does not take, and ask for those that it needs."""
    if not callable(sed):
        raise InputError(f"An SED must be a function of frequency and parameters, not {sed!r}.")
    try:
        signature = inspect.signature(sed)
    except ValueError:  # a callable that does not tell
        return
    if (first := next(iter(signature.parameters), None)) in names:
        raise InputError(
            f"An SED's first argument is the frequency, but this one's is {first!r}. Put nu first."
        )
    arguments = list(signature.parameters.values())[1:]
    if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        known = [argument.name for argument in arguments]
        for name in names:
            if name not in known:
                raise unknown_name("SED parameter", name, known)
    try:
        signature.bind(None, **dict.fromkeys([*names, *["pivot"] * sees_pivot(sed)]))
    except TypeError as error:
        raise InputError(
            f"The SED cannot be called as sed(nu, {', '.join(names)}): {error}. "
            "Give a value for each of its parameters."
        ) from None
