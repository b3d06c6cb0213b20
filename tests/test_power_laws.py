"""B modes with foregrounds that are power laws in multipole."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from bmode_skies import LENSING, NU, TENSOR, TRUTH, band_powers, by_hand, sky
from hypothesis import given, strategies as st
from test_bicep_keck import COBAYA

import jaxmoments as jm
from jaxmoments import analysis
from jaxmoments.analysis._bmodes._multipoles import Grid

TEMPLATES = {"lensing": LENSING, "tensor": TENSOR}


def likelihood_of(data=None, model=None, **options):
    return analysis.PowerLawLikelihood(model or sky(), data or band_powers(), **TEMPLATES | options)


@given(st.integers(2, 3000), st.floats(-6, 6))
def test_the_nodes_give_a_power_law_at_every_multipole(lmax, slope):
    grid, ell = Grid.up_to(lmax), np.arange(2.0, lmax + 1)
    found = grid.interpolation @ grid.ell**slope
    np.testing.assert_allclose(found, [0, 0, *ell**slope], rtol=1e-9, atol=0)


@pytest.mark.one_in(2)
@pytest.mark.parametrize("kind", ["gaussian", "hamimeche_lewis"])
def test_the_model_is_the_formula(kind):
    data = band_powers(kind)
    likelihood, point = likelihood_of(data), TRUTH | {"r": 0.03, "a_lens": 0.8, "dust.beta": 1.5}
    np.testing.assert_allclose(likelihood.spectra(point), by_hand(point)[1], rtol=1e-9)
    assert np.isclose(likelihood(point), data.log_likelihood(by_hand(point)[1]), rtol=1e-8, atol=0)
    assert set(likelihood.parameters) == set(TRUTH)


def test_bk15_gives_cobayas_values(real_data):
    ell, lensing, tensor = np.loadtxt(real_data / "bk15/templates.txt").T
    lensing, tensor = (
        row * 2 * np.pi / np.maximum(ell * (ell + 1), 1) for row in (lensing, tensor)
    )
    data = jm.io.read_bicep_keck(real_data / "bk15/BK15_BB.dataset")
    likelihood = likelihood_of(data, lensing=lensing, tensor=tensor)
    names = [f"{c}.{key}" for c in ("dust", "sync") for key in ("power", "beta", "slope")]
    for point, expected in COBAYA.items():
        params = dict(zip(["r", "a_lens", *names, "dust_sync.correlation"], point, strict=True))
        assert float(-2 * likelihood(params)) == pytest.approx(expected[0], abs=0.02)


def test_moments_are_the_sums_over_3j_symbols_of_azzoni_et_al():
    from scipy.special import gammaln

    lmax, power, slope = 40, 3e-5, -2.7
    data = band_powers(edges=[2, 10, 25, lmax + 1])
    point = TRUTH | {"sync.beta_power": power, "sync.beta_slope": slope}
    found = likelihood_of(data, sky().with_order({"sync": 2}), truncated=True).spectra(point)

    ell = np.arange(2, 2 * lmax + 1)
    amplitude = (
        point["sync.power"] * (ell / 80) ** point["sync.slope"] * 2 * np.pi / ell / (ell + 1)
    )
    index = power * (ell / 80) ** slope
    three = np.meshgrid(ell[: lmax - 1], ell, ell, indexing="ij")
    half = sum(three) / 2
    allowed = (half % 1 == 0) & (half >= np.max(three, axis=0))
    rests = [np.where(allowed, half - own, 0) for own in three]
    logs = 2 * gammaln(half + 1) - gammaln(2 * half + 2)
    logs += sum(gammaln(2 * rest + 1) - 2 * gammaln(rest + 1) for rest in rests)
    modes = 2 * ell + 1
    product = (allowed * np.exp(logs)) @ (modes * index) @ (modes * amplitude) / (4 * np.pi)
    variance = modes @ index / (4 * np.pi)
    sed = np.asarray(
        jm.Model(s=sky().components["sync"]).predict(data.channels, {"s.amplitude": 1})
    )
    first, second = sed * np.log(NU / 23), sed * np.log(NU / 23) ** 2
    extra = np.outer(first, first)[..., None] * product
    extra += (
        (np.outer(sed, second) + np.outer(second, sed))[..., None]
        * variance
        * amplitude[: lmax - 1]
        / 2
    )
    np.testing.assert_allclose(
        (found - by_hand(point)[1][..., : lmax + 1])[..., 2:], extra, rtol=1e-6, atol=1e-15
    )


@pytest.mark.slow
def test_any_sed_and_order_agree_with_the_closed_form():
    def aged(nu, index, cut):
        return nu**index * jnp.exp(-nu / cut)

    model = jm.Model(f=jm.Component(aged, {"index": -1.0, "cut": 300.0}, nu0=30, order=4))
    data = band_powers(edges=[2, 20, 61])
    laws = {"f.power": 2.0, "f.slope": -0.4, "f.index_power": 1e-6, "f.index_slope": -3.0}
    laws |= {"f.cut_power": 0.5, "f.cut_slope": -2.4, "a_lens": 0.0}
    ell = np.maximum(np.arange(121), 2)
    fields = {
        "f.amplitude": 2 * (ell / 80) ** -0.4 * 2 * np.pi / (ell * (ell + 1)),
        "f.index": 1e-6 * (ell / 80) ** -3.0,
        "f.cut": 0.5 * (ell / 80) ** -2.4,
    }
    fields = {name: np.where(np.arange(121) < 2, 0, row) for name, row in fields.items()}
    expected = analysis.cross_spectra(
        model, data.channels, analysis.gaussian_spectra(model, fields)
    )
    found = likelihood_of(data, model, truncated=True).spectra(laws)
    np.testing.assert_allclose(found[..., 2:], expected[..., 2:61], rtol=1e-6)


@pytest.mark.slow
def test_gains_shifts_and_angles_act_on_the_maps():
    nu, names = np.array([90.0, 90.0, 220.0, 220.0]), ["low_E", "low_B", "high_E", "high_B"]
    bands = [jm.Bandpass.top_hat(centre, fractional_width=0.2) for centre in nu]
    data = band_powers(channels=jm.Channels(bands, "uK_CMB"), names=names, modes="EBEB")
    ee = {"lensing": [300 * LENSING, LENSING], "tensor": [1.5 * TENSOR, TENSOR]}
    point = TRUTH | {"gain.low": 1.1, "shift.high": 4.0, "angle.low": 3.0, "angle.high": -1.0}
    moved = jm.Channels([b.adjusted(shift=4.0 * (b.frequency > 100)) for b in bands], "uK_CMB")
    spectra = by_hand(point, moved, ee_over_bb=(300, 1.5, 2))
    # Each map is the real or the imaginary part of (E + iB) exp(2i angle).
    turned = np.array([1.1, 1.1, 1, 1]) * np.exp(2j * np.radians([3, 3, -1, -1]))
    parts = [np.where([1, 0, 1, 0], (turned * unit).real, (turned * unit).imag) for unit in (1, 1j)]
    expected = sum(np.outer(w, w)[..., None] * own for w, own in zip(parts, spectra, strict=True))
    np.testing.assert_allclose(likelihood_of(data, **ee).spectra(point), expected, 1e-8, 1e-16)
    with pytest.raises(jm.InputError, match=r"rows \(EE, BB\)"):
        likelihood_of(data)(point)


def test_the_cmb_can_be_traced():
    data = band_powers("hamimeche_lewis")

    def of(a_lens):
        return likelihood_of(data, lensing=a_lens * LENSING)(TRUTH)

    value, slope = jax.jit(jax.value_and_grad(of))(0.7)
    around = [
        data.log_likelihood(by_hand(TRUTH | {"a_lens": 0.7 + h})[1]) for h in (-1e-5, 0, 1e-5)
    ]
    np.testing.assert_allclose([value, slope], [around[1], (around[2] - around[0]) / 2e-5], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "scale"), [("uK_CMB", 1), ("K_CMB", 1e-12)])
def test_a_fit_finds_the_truth_in_any_unit(unit, scale):
    likelihood = likelihood_of(band_powers("hamimeche_lewis", unit=unit, scale=scale))
    best = likelihood.fit(priors={"gain.band2": dist.Normal(1, 0.02), "a_lens": dist.Normal(1, 1)})
    assert best.converged and best.chi2 < 1e-6 and best.dof == 15 * 4 - 10
    for name, value in (TRUTH | {"gain.band2": 1, "a_lens": 1}).items():
        value *= scale if name.endswith("power") else 1
        assert abs(best.params[name] - value) < 1e-3 * best.errors[name], name


def test_a_cleaned_map_needs_no_foreground():
    windows, total = band_powers().windows[0], (0.02 * TENSOR + LENSING)[None, None]
    channels = jm.Channels([100.0], "uK_CMB")
    data = analysis.BandPowers(channels, total @ windows.T, windows, expected=total)
    best = likelihood_of(data, jm.Model(cmb=jm.CMB())).fit()
    variances = 2 * windows**2 @ (total[0, 0] ** 2 / (2 * np.arange(len(TENSOR)) + 1))
    assert best.params == pytest.approx({"r": 0.02})
    assert best.errors["r"] == pytest.approx(((windows @ TENSOR) ** 2 / variances).sum() ** -0.5)


@pytest.mark.parametrize(("r", "is_at_bound"), [(-0.002, True), (1e-4, False), (0.2, True)])
def test_a_value_on_a_bound_is_marked(r, is_at_bound):
    windows, total = band_powers().windows[0], (r * TENSOR + LENSING)[None, None]
    channels = jm.Channels([100.0], "uK_CMB")
    data = analysis.BandPowers(channels, total @ windows.T, windows, expected=np.abs(total))
    with warnings.catch_warnings(action="ignore"):  # of the poor fit
        best = likelihood_of(data, jm.Model(cmb=jm.CMB())).fit(priors={"r": dist.Uniform(0, 0.1)})
    assert best.params["r"] == pytest.approx(np.clip(r, 0, 0.1), abs=1e-6)
    assert best.at_bound == ("r",) * is_at_bound
    assert ("r *" in repr(best)) == ("on a bound" in repr(best)) == is_at_bound


@pytest.mark.slow
def test_too_low_an_order_is_reported_with_its_bias():
    """Chi-square would not show it. The sky is made at order 6, for an index with that rms."""
    litebird, windows = jm.experiment("LiteBIRD"), analysis.band_windows([2, 20, 40, 70, 121])
    noise = np.diag(np.radians(np.array(litebird.polarisation_depth) / 60) ** 2)[..., None]
    ell = np.arange(2, 241)

    def at_order(order, signal):
        values, expected = signal @ windows.T, signal + noise
        data = analysis.BandPowers(litebird.channels("uK_CMB"), values, windows, expected=expected)
        return likelihood_of(data, sky().with_order({"dust": {"beta": order}}), truncated=True)

    def signal(rms):
        power = 4 * np.pi * rms**2 / ((2 * ell + 1) @ (ell / 80) ** -2.5)
        field = {"dust.power": 100.0, "dust.beta_power": power, "dust.beta_slope": -2.5}
        return np.asarray(at_order(6, np.zeros((15, 15, 121))).spectra(TRUTH | field))

    with pytest.warns(jm.AccuracyWarning, match="Leave out `truncated`") as caught:
        low = at_order(2, signal(0.12)).fit()
    shift = float(re.search(r"about (\S+),", str(caught[0].message))[1])
    assert low.warnings == [str(caught[0].message)] and low.warnings[0] in repr(low)
    assert low.chi2 < low.dof and low.params["r"] - TRUTH["r"] > low.errors["r"]
    assert shift == pytest.approx(TRUTH["r"] - low.params["r"], rel=0.15)
    for order, rms in (4, 0.12), (2, 0.05):  # where any warning would be an error
        best = at_order(order, signal(rms)).fit()
        assert abs(best.params["r"] - TRUTH["r"]) < 0.2 * best.errors["r"]


@pytest.mark.slow
@pytest.mark.optimised
def test_the_posterior_is_the_integral_even_beside_impossible_models():
    data = band_powers("hamimeche_lewis", edges=[2, 5, 8])
    fixed = {name: TRUTH[name] for name in TRUTH.keys() - {"r", "dust.power"}}
    likelihood, done = likelihood_of(data, fixed=fixed), []
    priors = {"r": dist.Uniform(-1, 0.2)}
    posterior = likelihood.sample(key=1, priors=priors, draws=1500, chains=2, progress=done.append)
    assert posterior.converged and sum(done) == pytest.approx(1)

    r, power = (
        own.ravel() for own in np.meshgrid(np.linspace(-0.02, 0.2, 221), np.linspace(1, 30, 88))
    )
    at = jax.jit(jax.vmap(lambda r, power: likelihood({"r": r, "dust.power": power})))
    logs = np.asarray(at(r, power))
    assert np.isneginf(logs[r == -0.02]).all()
    for name, values in {"r": r, "dust.power": power}.items():
        mean = np.average(values, weights=np.exp(logs))
        width = np.average((values - mean) ** 2, weights=np.exp(logs)) ** 0.5
        assert abs(posterior.mean[name] - mean) < 4 * width / posterior.ess[name] ** 0.5
        assert posterior.std[name] == pytest.approx(width, rel=0.15)
    assert (
        np.ptp(at(*(own[0] for own in posterior.samples.values())) - posterior.log_density[0])
        < 1e-8
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: likelihood_of()({"r": 0}), "'dust.power' has no value"),
        (lambda: likelihood_of()(TRUTH | {"dust.pwer": 1}), "dust.power"),
        (lambda: likelihood_of(fixed={"r": 0})(TRUTH), "'r' is fixed"),
        (lambda: likelihood_of(fixed=["r"]), "values by name"),
        (lambda: likelihood_of(ell0=0), "`ell0` must be"),
        (lambda: likelihood_of(tensor=TENSOR[:20]), "`tensor` must be finite"),
        (lambda: likelihood_of(model=sky().with_order(1)), "from order 2"),
        (lambda: likelihood_of(band_powers(modes="TBBBB")), "temperature"),
        (lambda: likelihood_of().fit(priors={"gain.9": dist.Normal()}), "gain.9"),
        (lambda: likelihood_of().fit(priors={"dust.temperature": dist.Normal()}), "is fixed"),
        (lambda: band_powers(names="abcde"), "`names` must list"),
        (lambda: band_powers(modes="BB"), "`modes` needs"),
        (
            lambda: likelihood_of(
                model=jm.Model(f=jm.Component(lambda nu, slope: nu**slope, {"slope": 1.0}, nu0=30))
            ),
            "Two parameters would be called 'f.slope'",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


@pytest.mark.slow
def test_free_spectra_allow_for_beams_in_the_windows():
    """The foregrounds are flat in `D_l`, for which that is exact."""
    point, plain = TRUTH | {"dust.slope": 0.0, "sync.slope": 0.0}, band_powers()
    ell = np.arange(len(LENSING))
    beams = np.exp(-np.outer(np.radians([1.5, 1.0, 0.5, 0.3, 0.15]) ** 2, ell * (ell + 1)) / 11.1)
    windows = (beams[:, None] * beams)[:, :, None] * plain.windows[0]
    values, pairs = (windows * by_hand(point)[1][:, :, None]).sum(axis=-1), np.triu_indices(5)
    covariance = np.einsum("pq,pb->pqb", np.eye(15), (1e-2 * values[pairs]) ** 2)
    data = analysis.BandPowers(plain.channels, values, windows[pairs], covariance=covariance)
    likelihood = analysis.TensorLikelihood(sky(), data, **TEMPLATES)
    best = likelihood.fit()
    assert best.chi2 < 1e-8 and best.params["r"] == pytest.approx(TRUTH["r"], abs=1e-7)
    np.testing.assert_allclose(likelihood._best_band_powers(best), values[pairs], rtol=1e-6)
