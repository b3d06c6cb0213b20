"""ducc0's synthesis and its adjoint, as one linear primitive of JAX.

Known arrays go straight to ducc0, and give NumPy's doubles whatever JAX's precision is. Traced ones
keep their type, though the arithmetic is always in doubles. Leading axes are separate transforms.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Complex, Float

from jaxmoments._core import Values, cores, is_traced
from jaxmoments._sphere._grids import Healpix, Rings
from jaxmoments._sphere._host import on_host
from jaxmoments._sphere._modes import lmax_of, multiplicities


@dataclasses.dataclass(frozen=True)
class Transform:
    """From modes to maps; or, if it is the adjoint, from maps to modes."""

    rings: Healpix | Rings
    lmax: int
    spin: int
    is_adjoint: bool

    def result(self, shape: tuple[int, ...], dtype: np.dtype) -> tuple[tuple[int, ...], np.dtype]:
        """Its shape and type, for such an operand."""
        real = np.finfo(dtype).dtype
        if self.is_adjoint:
            return (*shape[:-1], (self.lmax + 1) * (self.lmax + 2) // 2), np.result_type(real, 1j)
        return (*shape[:-1], self.rings.size), real

    def fill(self, given: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Write the transform of `given` into a contiguous `target`."""
        import ducc0

        if np.finfo(target.dtype).bits < 64:
            target[...] = self(given)
            return target
        if not target.size:
            return target
        given = np.asarray(given, float if self.is_adjoint else complex)
        source, out = (a.reshape(-1, 1 + (self.spin > 0), a.shape[-1]) for a in (given, target))
        options = {"lmax": self.lmax, "spin": self.spin, "nthreads": cores(), **self.rings.layout}
        if self.is_adjoint:
            ducc0.sht.adjoint_synthesis(map=source, alm=out, **options)
        else:
            ducc0.sht.synthesis(alm=source, map=out, **options)
        return target

    def __call__(self, given: Values) -> Values:
        if is_traced(given):
            dtype = jnp.result_type(given, 1.0 if self.is_adjoint else 1j)
            return _primitive.bind(jnp.asarray(given, dtype), transform=self)
        return self.fill(np.asarray(given), np.empty(*self.result(given.shape, np.dtype(float))))


def synthesis(
    modes: Complex[Values, "... component mode"], rings: Healpix | Rings, spin: int
) -> Float[Values, "... component point"]:
    """`Sum_lm a_lm Y_lm`. There is one component at spin 0, and otherwise two."""
    return Transform(rings, lmax_of(modes), spin, False)(modes)


def adjoint_synthesis(
    maps: Float[Values, "... component point"], rings: Healpix | Rings, lmax: int, spin: int
) -> Complex[Values, "... component mode"]:
    """`Sum_p m_p conj(Y_lm)`, without any weights."""
    return Transform(rings, lmax, spin, True)(maps)


def exact_modes(values: Float[np.ndarray, "row column"], lmax: int) -> Complex[np.ndarray, " mode"]:
    """The modes of a scalar on a whole grid of cell centres, exact below l = `rows`."""
    import ducc0

    first = np.pi / values.shape[1]
    return ducc0.sht.analysis_2d(
        map=values[None], spin=0, lmax=lmax, geometry="F1", phi0=first, nthreads=cores()
    )[0]


def _abstract(operand: ShapedArray, *, transform: Transform) -> ShapedArray:
    shape, dtype = transform.result(operand.shape, operand.dtype)
    return operand.update(shape=shape, dtype=dtype, weak_type=False)


def _call(operand: Array, *, transform: Transform) -> Array:
    def fill(given: Sequence[np.ndarray], targets: Sequence[np.ndarray]) -> None:
        transform.fill(given[0], targets[0])

    result = jax.ShapeDtypeStruct(*transform.result(operand.shape, operand.dtype))
    return on_host(fill, [result], operand)[0]


def _transpose(cotangent: Array, _: object, *, transform: Transform) -> list[Array]:
    """JAX's transpose has no conjugate, and counts once each mode that stands for -m as well."""
    cotangent = ad.instantiate_zeros(cotangent)
    other = functools.partial(
        _primitive.bind,
        transform=dataclasses.replace(transform, is_adjoint=not transform.is_adjoint),
    )
    counts = np.expand_dims(multiplicities(transform.lmax), tuple(range(cotangent.ndim - 1)))
    if transform.is_adjoint:
        return [other(cotangent.conj() / counts)]
    return [other(cotangent).conj() * counts]


def _batch(
    operands: Sequence[Array], axes: Sequence[int], **params: Transform
) -> tuple[Array, int]:
    return _primitive.bind(jnp.moveaxis(operands[0], axes[0], 0), **params), 0


_primitive = Primitive("harmonic_transform")
_primitive.def_impl(jax.jit(_call, static_argnames="transform"))
_primitive.def_abstract_eval(_abstract)
mlir.register_lowering(_primitive, mlir.lower_fun(_call, multiple_results=False))
ad.deflinear2(_primitive, _transpose)
batching.primitive_batchers[_primitive] = _batch
