"""Tied spectra of moment maps, on skies whose spectra are known in closed form."""

import re
from pathlib import Path

import bmodes
import jax
import numpy as np
import pytest
from hypothesis import Phase, given, settings, strategies as st

import jaxmoments as jm
from jaxmoments import analysis

NU, WINDOWS, NOISE = np.asarray(bmodes.CHANNELS.frequencies), bmodes.WINDOWS, bmodes.NOISE
TEMPLATES = {"lensing": bmodes.LENSING, "tensor": bmodes.TENSOR}
SKY = bmodes.SKY.with_pivots({"dust.beta": 1.55, "sync.beta": -3.0})
MODEL = SKY.with_order({"dust": 4})
TO_CMB = np.asarray(jm.Channels(NU, "uK_RJ").factor_to("uK_CMB"))


def square(sed):
    return np.outer(sed, sed)[..., None]


def dust(beta):
    sed = TO_CMB * NU ** (beta + 1) / np.expm1(0.04799243 * NU / 20)
    return sed / sed[-2]


def two_valued(low=1.4, high=1.7, share=0.5, slope=-0.5, r=0.0):
    """Patches of two dusts: their mean SED has the amplitude's spectrum, and the step another."""
    mean, step = share * dust(low) + (1 - share) * dust(high), dust(high) - dust(low)
    return (
        square(mean) * bmodes.power_law(70.0, -0.4)
        + square(step) * share * (1 - share) * bmodes.power_law(140.0, slope)
        + square(TO_CMB * (NU / 30) ** -3.0) * bmodes.power_law(2.0, -0.8)
        + bmodes.LENSING
        + r * bmodes.TENSOR
    )


def band_powers(signal, channels=bmodes.CHANNELS, noise=NOISE):
    return analysis.BandPowers(channels, signal @ WINDOWS.T, WINDOWS, expected=signal + noise)


def tied(data, model=MODEL, **keywords):
    return analysis.TensorLikelihood(model, data, **TEMPLATES | {"tied": True} | keywords)


def knox(signal):
    total, (i, j) = signal + NOISE, np.triu_indices(len(NU))
    products = total[i][:, i] * total[j][:, j] + total[i][:, j] * total[j][:, i]
    return products @ (WINDOWS**2 / (2 * bmodes.ELL + 1)).T


def drawn(signal, rng):
    roots, (i, j) = np.linalg.cholesky(knox(signal).T), np.triu_indices(len(NU))
    scatter = np.zeros((len(NU), len(NU), len(WINDOWS)))
    scatter[i, j] = scatter[j, i] = np.einsum("bpq,bq->pb", roots, rng.normal(size=roots.shape[:2]))
    return signal @ WINDOWS.T + scatter


SIGNAL = two_valued(r=0.005)
DATA = band_powers(SIGNAL).with_values(drawn(SIGNAL, np.random.default_rng(0)))


@pytest.mark.slow
def test_fourth_moments_bias_order_2_and_not_the_tied_fit():
    model = SKY.with_order({"dust": 4})
    moments = analysis.gaussian_spectra(model, bmodes.SPECTRA)
    beta = "dust.coefficient_beta{}".format
    fourth = [(beta(2), beta(2)), (beta(1), beta(3))]
    whole, rest = (
        band_powers(analysis.cross_spectra(model, bmodes.CHANNELS, own)[:, :, 1])
        for own in (moments, {pair: m for pair, m in moments.items() if pair not in fourth})
    )
    biased, clean = (
        bmodes.fit(whole.with_values(own.values), SKY.with_order({"dust": 2}), truncated=True)
        for own in (whole, rest)
    )
    best = tied(whole, truncated=True).fit()
    assert biased.params["r"] > 0.7 * biased.errors["r"]
    assert abs(clean.params["r"]) < 0.1 * clean.errors["r"]
    assert abs(best.params["r"]) < 0.2 * best.errors["r"] < 0.2 * biased.errors["r"]


@pytest.mark.slow
@settings(max_examples=15, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    st.floats(1.35, 1.5), st.floats(1.6, 1.75), st.floats(0.1, 0.9), st.floats(-1.5, 0.5),
    st.floats(0, 0.03),
)  # fmt: skip
def test_r_is_found_under_any_two_dusts(low, high, share, slope, r):
    found = tied(band_powers(two_valued(low, high, share, slope, r))).fit()
    assert abs(found.params["r"] - r) < 0.01 * found.errors["r"] < 4e-5 and found.chi2 < 1


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.0, 0.15])
def test_errors_and_degrees_of_freedom_are_those_of_the_scatter(step):
    """Where the index is constant the second shape is noise, and must not take up the tensors."""
    signal, rng = two_valued(1.55 - step, 1.55 + step, r=0.01), np.random.default_rng(1)
    data = band_powers(signal)
    fits = [tied(data.with_values(drawn(signal, rng))).fit() for _ in range(50)]
    pulls = np.array([(fit.params["r"] - 0.01) / fit.errors["r"] for fit in fits])
    assert abs(pulls.mean()) < 3 / 50**0.5 and pulls.std() == pytest.approx(1, abs=0.3)
    assert np.mean([fit.chi2 - fit.dof for fit in fits]) == pytest.approx(0, abs=20)


@pytest.mark.slow
def test_the_spectra_of_the_fit_give_its_chi2():
    found, wider = tied(DATA, truncated=True).fit(), tied(DATA).fit()
    cmb = WINDOWS @ (bmodes.LENSING + found.params["r"] * bmodes.TENSOR)
    misfit = DATA.values - cmb - analysis.cross_spectra(MODEL, bmodes.CHANNELS, found.spectra)
    rows = np.asarray(misfit)[np.triu_indices(len(NU))].T[..., None]
    chi2 = (np.linalg.solve(np.linalg.cholesky(knox(SIGNAL).T), rows) ** 2).sum()
    assert chi2 == pytest.approx(found.chi2, abs=2)  # the ridge adds about 1
    cmb = WINDOWS @ (bmodes.LENSING + wider.params["r"] * bmodes.TENSOR)
    misfit = DATA.values - cmb - analysis.cross_spectra(MODEL, bmodes.CHANNELS, wider.spectra)
    rows = np.asarray(misfit)[np.triu_indices(len(NU))].T[..., None]
    assert (np.linalg.solve(np.linalg.cholesky(knox(SIGNAL).T), rows) ** 2).sum() < chi2 + 10


@pytest.mark.slow
def test_neither_the_unit_nor_the_form_of_the_covariance_changes_the_fit():
    values = np.array(DATA.values)
    values[0, 3, 2] = values[3, 0, 2] = np.nan
    squares = square(np.asarray(bmodes.CHANNELS.factor_to("MJy/sr")))
    dense = np.einsum("pqb,bc->pbqc", knox(SIGNAL), np.eye(len(WINDOWS)))
    by_bin = analysis.BandPowers(
        jm.Channels(NU, "MJy/sr"), values * squares, WINDOWS, expected=(SIGNAL + NOISE) * squares
    )
    whole = analysis.BandPowers(bmodes.CHANNELS, values, WINDOWS, covariance=dense)
    ours, theirs = (tied(data).fit() for data in (by_bin, whole))
    assert ours.params["r"] == pytest.approx(theirs.params["r"], abs=1e-3 * ours.errors["r"])
    assert ours.errors == pytest.approx(theirs.errors, rel=1e-3) and ours.dof == theirs.dof


@pytest.mark.slow
def test_two_components_are_tied_and_the_lensing_may_be_free():
    hard, soft = (TO_CMB * (NU / 30) ** beta for beta in (-2.8, -3.2))
    signal = two_valued(r=0.01) - 0.6 * bmodes.LENSING
    signal = signal + square(hard - soft) * bmodes.power_law(1.0, -1.2)
    found = tied(band_powers(signal), SKY.with_order(4), fixed=()).fit()
    for name, value in {"r": 0.01, "a_lens": 0.4}.items():
        assert abs(found.params[name] - value) < 0.1 * found.errors[name]
    assert found.errors["r"] < 0.01 and found.chi2 < 1


@pytest.mark.slow
def test_the_likelihood_is_differentiable_in_traced_data():
    best = tied(DATA).fit()

    @jax.jit
    def slope(values, r):
        return jax.grad(tied(DATA.with_values(values)))({"r": r})["r"]

    above = best.params["r"] + best.errors["r"]
    assert slope(DATA.values, above) == pytest.approx(-1 / best.errors["r"], rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tied(DATA, SKY), "order of 2 or more"),
        (lambda: tied(DATA, bmodes.SKY.with_order({"dust": 4})), "free: dust.beta, sync.beta"),
        (lambda: tied(DATA, tied="no"), "True or False"),
        (
            lambda: tied(band_powers(SIGNAL[:3, :3], jm.Channels(NU[:3], "uK_CMB"), NOISE[:3, :3])),
            "cannot tell 11 spectra",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of band-powers is poor")
def test_the_manual(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent.parent)
    text, names = Path("docs/free-spectra.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    plain, cut, *rest = (
        names[k].params["r"] / names[k].errors["r"]
        for k in ("plain", "cut", "free", "tied", "best")
    )
    assert plain > 5 and cut > 0.5 and np.abs(rest).max() < 0.3
