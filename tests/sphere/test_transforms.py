"""Harmonic transforms on HEALPix and CAR grids, called directly and under JAX's transformations."""

import healpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.wcs import WCS
from car import car_wcs
from scipy.special import sph_harm_y

import jaxmoments as jm
from jaxmoments._sphere import (
    Healpix,
    Sphere,
    _host,
    grid_of,
    mode_spectra,
    random_modes,
    smoothed,
    tuned_steps,
)

PATCH = grid_of((9, 14), car_wcs(6.0, (40.0, -30.0)))
GRIDS = pytest.mark.parametrize("grid", [Healpix(4), PATCH], ids=str)
SPINS = pytest.mark.parametrize("spin", [0, 2])


def modes_for(lmax, spin, *leading, seed=0):
    spectrum = np.broadcast_to(np.arange(lmax + 1) >= spin, (*leading, 1 + spin // 2, lmax + 1))
    return random_modes(1.0 * spectrum, np.random.default_rng(seed))


def maps_for(grid, spin, *leading):
    return np.random.default_rng(1).normal(size=(*leading, 1 + spin // 2, grid.size))


@pytest.mark.parametrize("iterations", [0, 3])
def test_healpix_agrees_with_healpy(iterations):
    maps = np.random.default_rng(0).normal(size=(3, 768))
    sphere, theirs = (
        Sphere(Healpix(8), 20, (1.0,) * iterations),
        healpy.map2alm(maps, 20, iter=iterations),
    )
    back = healpy.alm2map(theirs, 8)
    for rows, spin in (slice(0, 1), 0), (slice(1, 3), 2):
        np.testing.assert_allclose(sphere.modes(maps[rows], spin), theirs[rows], atol=1e-13)
        np.testing.assert_allclose(sphere.maps(theirs[rows], spin), back[rows], atol=1e-12)
    np.testing.assert_allclose(
        np.diagonal(mode_spectra(theirs)).T, healpy.alm2cl(theirs)[:3], atol=1e-15
    )


def test_tuned_steps_converge_where_steps_of_one_do_not():
    grid, modes = Healpix(16), modes_for(47, 0)
    maps = Sphere(grid, 47).maps(modes, 0)
    tuned, plain = (
        np.std(Sphere(grid, 47, steps).modes(maps, 0) - modes)
        for steps in (tuned_steps(grid, 47), (1.0,) * 3)
    )
    assert tuned < plain


@pytest.mark.parametrize("signs", [(-1, 1), (1, 1), (1, -1), (-1, -1)])
def test_a_car_patch_has_the_values_at_the_places_of_its_wcs(signs):
    wcs = car_wcs(5.0, (350.0, 10.0), signs)
    grid, (row, column) = grid_of((7, 11), wcs), np.divmod(np.arange(77), 11)
    longitude, latitude = np.radians(wcs.wcs_pix2world(column, row, 0))
    theta, modes, (ell, m) = np.pi / 2 - latitude, modes_for(6, 0), healpy.Alm.getlm(6)
    harmonics = sph_harm_y(ell[:, None], m[:, None], theta, longitude)
    expected = (modes * np.where(m, 2, 1) @ harmonics).real
    np.testing.assert_allclose(Sphere(grid, 6).maps(modes, 0), expected, atol=1e-12)
    np.testing.assert_allclose(
        grid.directions(np.arange(77)), healpy.ang2vec(theta, longitude), atol=1e-12
    )
    # E of l = 2 and m = 0 is Q = -sqrt(15 / (32 pi)) sin^2(theta), and B is the same in U.
    quadrupoles = np.outer([1, 2], (ell == 2) & (m == 0)).astype(complex)
    pattern = -np.sqrt(15 / (32 * np.pi)) * np.sin(theta) ** 2
    np.testing.assert_allclose(
        Sphere(grid, 6).maps(quadrupoles, 2), [pattern, 2 * pattern], atol=1e-12
    )


@SPINS
@pytest.mark.parametrize(("first", "rows"), [(-90.0, 37), (-87.5, 36)])
def test_a_whole_car_map_has_an_exact_quadrature(spin, first, rows):
    grid, modes = grid_of((rows, 72), car_wcs(5.0, (180.0, first))), modes_for(17, spin)
    sphere = Sphere(grid, 17)
    np.testing.assert_allclose(sphere.modes(sphere.maps(modes, spin), spin), modes, atol=1e-12)
    assert grid.mean(np.ones(grid.size)) == pytest.approx(1)


def test_rows_of_no_rule_have_the_area_of_their_cells():
    grid = grid_of((10, 90), car_wcs(4.0, (0.0, 1.3)))
    band = np.diff(np.sin(np.radians([-0.7, 39.3])))[0] / 2
    assert grid.mean(np.ones(grid.size)) == pytest.approx(band)


@GRIDS
@SPINS
def test_jit_and_vmap_give_what_a_direct_call_does(grid, spin):
    sphere, maps = Sphere(grid, 9, (1.0, 0.8)), maps_for(grid, spin, 3)

    def there_and_back(values):
        modes = sphere.modes(values, spin)
        return sphere.maps(modes, spin), mode_spectra(modes)

    expected = zip(*map(there_and_back, maps), strict=True)
    found = jax.jit(jax.vmap(there_and_back, -1))(np.moveaxis(maps, 0, -1))
    for ours, direct in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, direct, atol=1e-13)


@GRIDS
@SPINS
def test_gradients_are_the_transposes(grid, spin):
    sphere, maps, modes = Sphere(grid, 9, (1.0,)), maps_for(grid, spin), modes_for(9, spin)
    modes = modes + 0.3j  # with parts that no map has
    for function, given, other in (sphere.maps, modes, maps), (sphere.modes, maps, modes):
        (pulled,) = jax.vjp(lambda x, f=function: f(x, spin), given)[1](other)
        expected = (function(given, spin) * other).sum().real
        assert (pulled * given).sum().real == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_second_derivatives_match_finite_differences():
    maps, direction = np.random.default_rng(2).normal(size=(2, 1, 2, 192))

    def power(step):
        return jm.analysis.measure_spectra(maps + step * direction, lmax=8)[0, 0, 1, 5]

    assert jax.jit(jax.grad(power))(0.0) == pytest.approx((power(1.0) - power(-1.0)) / 2)
    assert jax.hessian(power)(0.0) == pytest.approx(power(1.0) + power(-1.0) - 2 * power(0.0))


@GRIDS
def test_a_caller_in_float32_loses_only_its_own_digits(grid):
    sphere, maps = Sphere(grid, 9, (1.0,)), maps_for(grid, 2)
    exact = sphere.modes(maps, 2)
    gradient = jax.grad(lambda values: mode_spectra(sphere.modes(values, 2)).sum())
    expected = gradient(maps)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(sphere.modes(maps, 2).dtype, np.complex128)
        found = jax.jit(lambda values: sphere.modes(values, 2))(maps)
        assert found.dtype == np.complex64
        np.testing.assert_allclose(found, exact, atol=1e-6)
        np.testing.assert_allclose(jax.jit(gradient)(maps), expected, atol=1e-6)


@pytest.mark.parametrize("route", [_host._in_place, _host._through_copies])
def test_doubles_reach_the_host_when_only_a_context_turns_them_on(route):
    """XLA's threads know nothing of the context. The second route is that of accelerators."""
    values = 1 + 1e-12 * np.arange(2**16).reshape(2, -1)

    def fill(given, targets):
        targets[0][:] = given[0] * 1j

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = [jax.ShapeDtypeStruct(values.shape, np.complex128)]
            found = np.asarray(jax.jit(lambda x: route(fill, result, [jnp.abs(x)]))(values)[0])
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, values * 1j)


@SPINS
def test_smoothing_multiplies_by_healpys_beam(spin):
    sphere, modes = Sphere(Healpix(16), 24), modes_for(24, spin)
    beam = healpy.gauss_beam(np.radians(10), 24, pol=True)[:, spin]
    expected = sphere.maps(modes * beam[sphere.ell], spin)
    np.testing.assert_allclose(smoothed(sphere.maps(modes, spin), 600.0, spin), expected, atol=1e-4)


def changed(**fields):
    wcs = car_wcs(1.0, (0.0, 0.0))
    for name, value in fields.items():
        setattr(wcs.wcs, name, value)
    return wcs


@pytest.mark.parametrize(
    ("shape", "wcs", "message"),
    [
        ((100,), None, "whole HEALPix maps"),
        ((12, 4), None, "CAR maps with `wcs`"),
        ((48,), changed(), r"\(row, column\)"),
        ((5, 5), "CAR", "astropy WCS"),
        ((5, 5), WCS(naxis=2), "celestial axes"),
        ((5, 5), changed(ctype=["RA---TAN", "DEC--TAN"]), "Reproject the maps to CAR"),
        ((5, 5), changed(crval=[0.0, 20.0]), "CRVAL2 = 0"),
        ((5, 5), changed(pc=[[0.8, 0.6], [-0.6, 0.8]]), "no rotation"),
        ((5, 5), changed(ctype=["DEC--CAR", "RA---CAR"]), "longitude on its first"),
        ((5, 5), changed(cdelt=[-0.7, 0.7]), "must fill 360 degrees"),
        ((5, 361), changed(), "go round once"),
        ((95, 5), changed(), "latitude of 94"),
        ((5, 5), changed(cdelt=[-1e-3, 1e-3]), "Make them larger"),
    ],
)
def test_pixels_that_are_no_grid_are_refused(shape, wcs, message):
    with pytest.raises(jm.InputError, match=message):
        grid_of(shape, wcs)
