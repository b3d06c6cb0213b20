"""Special functions and complex numbers in a kernel, against mpmath and NumPy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy import special

import jaxmoments as jm
from jaxmoments._kernels import _choice, map_pixels

RNG = np.random.default_rng(0)
POSITIVE = np.concatenate([RNG.uniform(0, 20, 60), 10 ** RNG.uniform(-8, 8, 40), [1, 2, 8]])


def in_kernel(function, x):
    """A warning that it ran on XLA would be an error."""
    return map_pixels(lambda _, pixel: function(pixel), None, x)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("order", [0, 1, 2, 3, 8])
def test_polygamma(order):
    x = np.concatenate([POSITIVE, -POSITIVE[:60], [-1e-8, -3 + 1e-9]])
    found = in_kernel(lambda x: special.polygamma(order, x) if order else special.digamma(x), x)
    with mpmath.workdps(30):
        expected = [float(mpmath.psi(order, each)) for each in x]
    has_zeros = order % 2 == 0  # near which only the absolute error is small
    np.testing.assert_allclose(found, expected, rtol=2e-14, atol=2e-15 * has_zeros)


@pytest.mark.slow
def test_poles_are_those_of_xla():
    def functions(x):
        polygammas = [special.polygamma(n, x) for n in (1, 2)]
        return special.digamma(x), *polygammas, special.i0e(x), special.i1e(x), jnp.signbit(x)

    x = np.array([-3.0, -0.0, 0.0, 1.0, np.nan])
    for ours, theirs in zip(in_kernel(functions, x), jax.jit(functions)(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)
    limits = np.ravel(in_kernel(functions, np.array([np.inf])))  # XLA's polygamma is NaN there
    np.testing.assert_array_equal(limits, [np.inf, 0, 0, 0, 0, 0])


@pytest.mark.parametrize("order", [0, 1])
def test_scaled_bessel_functions(order):
    x = np.concatenate([POSITIVE, -POSITIVE])
    with mpmath.workdps(30):
        expected = [float(mpmath.besseli(order, each) * mpmath.exp(-abs(each))) for each in x]
    np.testing.assert_allclose(in_kernel([special.i0e, special.i1e][order], x), expected, 3e-15)


def test_the_sign_bit():
    x = np.array([-np.inf, -2.0, -0.0, 0.0, 3.0, np.inf])
    np.testing.assert_array_equal(in_kernel(lambda x: jnp.copysign(2.0, x), x), np.copysign(2, x))


COMPLEX = {
    "arithmetic": lambda xp, z, w: (z + 2j) * xp.conj(w) / (w - z) - xp.square(z),
    "a huge quotient": lambda xp, z, w: (1e200 * z) / (1e200 * w),
    "powers": lambda xp, z, w: z**3 + z**-2 + z**0 + z**w + (0 * z) ** 1.5,
    "exp and log": lambda xp, z, w: xp.exp(z) * xp.log(w),
    "a small expm1": lambda xp, z, w: 1e9 * xp.expm1(1e-9 * z),
    "roots": lambda xp, z, w: xp.sqrt(z) + xp.sqrt(z.real + 0j) + xp.abs(w),
    "moving": lambda xp, z, w: xp.concatenate([z[::-1][1:], w[:1]]) * z.sum() + xp.cumsum(w),
    "indexing": lambda xp, z, w: z[np.arange(len(z)) * 2 % len(z)] * xp.sign(w),
    "choosing": lambda xp, z, w: xp.where((z != w) & (z.imag > 0), z, np.arange(len(z)) * 1j),
}


@pytest.mark.one_in(3)
@pytest.mark.parametrize("length", [7, 3, 40])
def test_complex_numbers(length):
    def every(x, xp=jnp):
        z, w = x[0] + 1j * x[1], x[2] + 1j * x[3]
        results = {name: function(xp, z, w) for name, function in COMPLEX.items()}
        return {name: xp.stack([own.real, own.imag]) for name, own in results.items()}

    x = np.random.default_rng(length).normal(size=(4, length, 9))
    found = in_kernel(every, x)
    for pixel in range(9):
        for name, expected in every(x[..., pixel], np).items():
            np.testing.assert_allclose(
                found[name][..., pixel], expected, 1e-12, 1e-13, err_msg=name
            )


@pytest.mark.parametrize("length", [5, 40])
def test_loops_carry_complex_numbers(length):
    def products(x):
        _, rows = jax.lax.scan(lambda z, w: (z * w, z * w), 1 + 0j, x[0] + 1j * x[1])
        return rows.imag

    x = np.random.default_rng(0).normal(size=(2, length, 9))
    np.testing.assert_allclose(in_kernel(products, x), np.cumprod(x[0] + 1j * x[1], 0).imag, 1e-11)


def test_other_complex_operations_go_to_xla(monkeypatch):
    monkeypatch.setattr(_choice, "_explained", set())
    with pytest.warns(UserWarning, match="runs on XLA.*tanh on complex"):
        found = in_kernel(lambda x: jnp.tanh(x + 1j).imag, POSITIVE[:5])
    np.testing.assert_allclose(found, np.tanh(POSITIVE[:5] + 1j).imag, atol=1e-15)


SEDS = {
    "gammaln": lambda nu, a: jnp.exp(-special.gammaln(a + nu / 30)),
    "i0": lambda nu, a: special.i0(a * nu / 30),
    "complex": lambda nu, a: jnp.abs(1 / (1 + 1j * a * nu / 30) ** 1.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEDS)
def test_such_an_sed_is_fitted_with_moments_and_gradients(name):
    nu, sed = np.geomspace(10, 100, 8), SEDS[name]
    model = jm.Model(s=jm.Component(sed, {"a": 1.0}, nu0=30.0, order=2))

    def fitted(truth):
        data = sed(nu, truth) / sed(30.0, truth)
        return jm.fit(model, jm.Channels(nu, "Jy"), data, 1e-6).params["s.a"]

    assert jax.value_and_grad(fitted)(1.2) == pytest.approx((1.2, 1.0), rel=1e-5)
