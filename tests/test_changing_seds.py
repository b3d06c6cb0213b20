"""A component holds the user's function as it was when the component was made."""

import copy
import dataclasses
import functools
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmoments as jm

NU = np.array([20.0, 45.0, 90.0, 150.0])
CUTOFF = 50.0
TABLE = np.array([50.0, 1.0])
SCALAR = np.array(50.0)


def cut_off(nu, slope, cutoff):
    return nu**slope * jnp.exp(-nu / cutoff)


def of_a_global(nu, slope):
    return cut_off(nu, slope, CUTOFF)


def of_an_array(nu, slope):
    return cut_off(nu, slope, jnp.prod(TABLE * jnp.ones_like(nu)))


@jax.jit
def jitted_helper(nu):
    return jnp.exp(-nu / (TABLE * jnp.ones_like(nu))[0])


def loop_body(nu, _):
    return -nu / CUTOFF, None


@jax.custom_jvp
def fall(x):
    return jnp.exp(-x / CUTOFF)


fall.defjvp(lambda x, dx: (fall(*x), -fall(*x) / CUTOFF * dx[0]))


def with_a_callback(nu, slope):
    cutoff, shape = CUTOFF, jax.ShapeDtypeStruct((), nu.dtype)
    factor = jax.pure_callback(lambda x: np.exp(-x / cutoff), shape, nu, vmap_method="expand_dims")
    return nu**slope * factor


@dataclasses.dataclass
class Source:
    table: np.ndarray

    def __call__(self, nu, slope):
        return cut_off(nu, slope, self.table[0])

    def spectrum(self, nu, slope):
        return self(nu, slope)


class Module(eqx.Module):
    cutoff: jax.Array
    shape: object = cut_off

    def __call__(self, nu, slope):
        return self.shape(nu, slope, self.cutoff)


class ModuleWithAGlobal(eqx.Module):
    def __call__(self, nu, slope):
        return of_a_global(nu, slope)


def closed_over(settings):
    return lambda nu, slope: cut_off(nu, slope, settings.cutoff)


SETTINGS, SOURCE = types.SimpleNamespace(cutoff=50.0), Source(np.array([50.0, 1.0]))
SEDS = {
    "global": of_a_global,
    "helper": lambda nu, slope: 2 * of_a_global(nu, slope) / 2,
    "closure": closed_over(SETTINGS),
    "array": of_an_array,
    "array of no axes": lambda nu, slope: cut_off(nu, slope, SCALAR),
    "callable object": SOURCE,
    "bound method": SOURCE.spectrum,
    "partial": functools.partial(cut_off, cutoff=SCALAR),
    "jit": jax.jit(of_a_global),
    "inlined jit": jax.jit(of_a_global, inline=True),
    "jit in a branch": lambda nu, slope: nu**slope * lax.cond(nu > 0, jitted_helper, abs, nu),
    "loop": lambda nu, slope: nu**slope * jnp.exp(lax.scan(loop_body, nu, length=1)[0]),
    "custom rule": lambda nu, slope: fall(nu - CUTOFF * slope * jnp.log(nu)),
    "callback": with_a_callback,
    "pytree's array": Module(SCALAR),
    "pytree's global": ModuleWithAGlobal(),
    "wrapper of a built-in": functools.wraps(jm.seds.power_law, ("__module__",), ())(
        lambda nu, **params: of_a_global(nu, params["slope"])
    ),
}
del SEDS["wrapper of a built-in"].__wrapped__


def set_cutoff(value):
    global CUTOFF
    CUTOFF = SETTINGS.cutoff = TABLE[0] = SCALAR[()] = value
    SOURCE.table = np.array([value, 1.0])


@pytest.fixture(autouse=True)
def _restored():
    yield
    set_cutoff(50.0)


def component(sed):
    return jm.Component(sed, {"slope": -0.7}, nu0=None, order=2)


def predict(component, nu=NU):
    params = {"x.amplitude": 1.0, "x.omega_slope2": 0.2}
    return jm.Model(x=component).predict(jm.Channels(nu, "Jy/sr"), params)


def expected(cutoff, nu=NU):
    return nu**-0.7 * np.exp(-nu / cutoff) * (1 + 0.1 * np.log(nu) ** 2)


@pytest.mark.parametrize("name", SEDS)
def test_a_new_component_sees_a_change_and_an_old_one_does_not(name):
    old, unused = component(SEDS[name]), component(SEDS[name])
    assert jax.tree.structure(old) == jax.tree.structure(unused)
    np.testing.assert_allclose(predict(old), expected(50), rtol=1e-12)
    set_cutoff(500.0)
    np.testing.assert_allclose(predict(component(SEDS[name])), expected(500), rtol=1e-12)
    np.testing.assert_allclose(predict(unused, NU[1:]), expected(50, NU[1:]), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["global", "array", "jit", "custom rule"])
def test_derivatives_and_colour_corrections_see_a_change(name):
    band = jm.Channels([jm.Bandpass.top_hat(100.0, fractional_width=0.3)], "uK_CMB")
    for cutoff in (50.0, 500.0):
        set_cutoff(cutoff)
        found = jm.derivatives(SEDS[name], NU, {"slope": -0.7}, 1)[1,]
        np.testing.assert_allclose(found, cut_off(NU, -0.7, cutoff) * np.log(NU), rtol=1e-12)
        np.testing.assert_allclose(
            band.colour_correction(SEDS[name], {"slope": -0.7}),
            band.colour_correction(cut_off, {"slope": -0.7, "cutoff": cutoff}),
            rtol=1e-12,
        )


def test_a_fit_after_a_change_and_its_saved_result(tmp_path):
    def fit():
        model = jm.Model(x=jm.Component(of_a_global, {"slope": -1.0}, nu0=30.0))
        return jm.fit(model, jm.Channels(NU, "Jy"), np.asarray(cut_off(NU, -0.7, 500.0)), 1e-4)

    before = fit()
    set_cutoff(500.0)
    assert fit().params["x.slope"] == pytest.approx(-0.7)
    assert before.params["x.slope"] > 0

    jm.io.save(before, path := tmp_path / "before.jmz")
    with pytest.raises(jm.InputError, match="'of_a_global' as it was"):
        jm.io.load(path, seds={"x": of_a_global})
    set_cutoff(50.0)
    assert eqx.tree_equal(jm.io.load(path, seds={"x": of_a_global}).model, before.model)


def test_objects_that_cannot_be_compared_are_different_seds():
    for cutoff in (50.0, 50.0, 80.0):
        found = predict(component(Source(np.array([cutoff, 1.0]))))
        np.testing.assert_allclose(found, expected(cutoff), rtol=1e-12)


def test_our_own_seds_are_not_traced(monkeypatch):
    monkeypatch.delattr("jaxmoments.moments._derivatives.Snapshot.of")
    for make in (jm.CMB, jm.ModifiedBlackbody, functools.partial(jm.model.CurvedPowerLaw, -1.0)):
        assert eqx.tree_equal(make(), make())


@pytest.mark.parametrize("x64", [True, False])
def test_slopes_along_what_an_sed_holds_or_closes_over(x64):
    def closure(cutoff):
        return predict(component(lambda nu, slope: cut_off(nu, slope, cutoff))).sum()

    def attribute(cutoff):
        SETTINGS.cutoff = cutoff
        return predict(component(SEDS["closure"])).sum()

    with jax.enable_x64(x64):
        slopes = [jax.grad(closure)(60.0), jax.jit(jax.grad(attribute))(60.0)]
        slopes.append(jax.vmap(jax.grad(attribute))(jnp.array([9.0, 60.0]))[1])
        held = component(Module(jnp.asarray(9.0)))
        held = eqx.tree_at(lambda c: c.sed.cutoff, held, jnp.asarray(60.0))
        slopes.append(jax.grad(lambda c: predict(c).sum())(held).sed.cutoff)
    np.testing.assert_allclose(slopes, (expected(60) * NU / 60**2).sum(), 1e-12 if x64 else 1e-5)


@pytest.mark.parametrize("name", ["global", "array", "pytree's array"])
def test_a_component_made_in_float32_works_in_both_precisions(name):
    with jax.enable_x64(False):
        made = component(SEDS[name])
        narrow = jax.jit(predict)(made)
    assert jax.tree.structure(made) == jax.tree.structure(component(SEDS[name]))
    set_cutoff(500.0)
    np.testing.assert_allclose(narrow, expected(50), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(predict)(made), expected(50), rtol=1e-12)


def test_what_was_not_recorded_before_a_change_is_refused():
    old = component(of_a_global)
    np.testing.assert_allclose(old.sed(NU, -0.7), cut_off(NU, -0.7, 50.0))
    set_cutoff(500.0)
    with pytest.raises(jm.InputError, match=r"has changed.*Make the component again"):
        old.sed(NU[1:], -0.7)


def test_a_changed_array_in_a_custom_rule_is_refused():
    @jax.custom_jvp
    def scaled(x):
        return (TABLE * x)[0]

    scaled.defjvp(lambda x, dx: (scaled(*x), (TABLE * dx[0])[0]))
    old = component(lambda nu, slope: nu * scaled(slope))
    set_cutoff(500.0)
    with pytest.raises(jm.InputError, match="changed in place"):
        predict(old)


@pytest.mark.parametrize("name", ["global", "partial", "callback", "pytree's array"])
def test_copies_and_pickles(name):
    old = component(SEDS[name])
    loaded = pickle.loads(pickle.dumps(old))
    set_cutoff(500.0)
    for same in (loaded, copy.deepcopy(old), component(old.sed)):
        np.testing.assert_allclose(predict(same), expected(50), rtol=1e-12)


def test_a_pickle_says_that_its_function_has_changed():
    pickled = pickle.dumps(component(of_a_global))
    set_cutoff(500.0)
    with pytest.warns(jm.AccuracyWarning, match="no longer does what it did"):
        loaded = pickle.loads(pickled)
    np.testing.assert_allclose(predict(loaded), expected(500), rtol=1e-12)


def test_a_partial_sees_its_pivot():
    def about_the_pivot(cutoff, nu, slope, *, pivot):
        return cut_off(nu, slope, cutoff * pivot["slope"] / -0.7)

    found = predict(component(functools.partial(about_the_pivot, 70.0)))
    np.testing.assert_allclose(found, expected(70), rtol=1e-12)
