"""A natural slip is caught, where it would otherwise give a wrong number or a bare error."""

import functools
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import runs
from matplotlib.image import AxesImage
from scipy import optimize, stats

import jaxmoments as jm

MODEL = jm.Model(radio=jm.PowerLaw(-0.7, nu0=10.0))
NU = np.array([10.0, 20.0, 40.0, 80.0, 160.0])
CHANNELS, DATA = jm.Channels(NU, "Jy"), 8 * (NU / 10) ** -0.5
ZIGZAG = np.array([1, -1, 1, -1, 1])
CHEAPLY = {"key": 0, "method": "laplace", "draws": 200}
RUN = '[data]\ntable = "t.csv"\nunit = "Jy"\n{}\n[components.radio]\nsed = "power_law"\nalpha = 1\n'

pytestmark = pytest.mark.usefixtures("in_a_new_folder")


def said_by(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return " ".join(str(warning.message) for warning in caught)


def write_table(data=DATA):
    rows = zip(["VLA"] * 2 + ["ALMA"] * 3, NU, data, strict=True)
    lines = [f"{name},{nu},{value},0.1\n" for name, nu, value in rows]
    Path("t.csv").write_text("instrument,nu (GHz),flux (Jy),error (Jy)\n" + "".join(lines))


@pytest.mark.parametrize(
    ("poor", "said"), [(0, ""), (3, "poor in 30% of the pixels"), (10, "check the unit")]
)
def test_a_posterior_says_that_its_model_does_not_fit(poor, said):
    maps = DATA[:, None] + np.outer(ZIGZAG, np.arange(10) < poor)
    found = said_by(lambda: jm.sample(MODEL, CHANNELS, maps, 0.1, **CHEAPLY))
    assert said in found and ("poor" in found) == bool(poor)


@pytest.mark.usefixtures("without_figures")
def test_so_does_the_command(capsys):
    options = '[sample]\nmethod = "laplace"\ndraws = 20\nkeep_draws = false\n'
    write_table(DATA + ZIGZAG)
    maps = runs.synchrotron(np.full((3, 12), 100.0), -3) + 5 * ZIGZAG[:4, None, None]
    for out, text in {"table": RUN.format(""), "maps": runs.write_maps(maps)}.items():
        summary = runs.run(text + options, command="sample", out=out)
        assert "the fit is poor" in summary["warnings"][-1]
        assert summary["warnings"][-1] in capsys.readouterr().out


def test_a_masked_pixel_took_no_method():
    maps = np.stack([DATA, np.nan * DATA], axis=1)
    with pytest.warns(jm.AccuracyWarning, match="no data"):
        posterior = jm.sample(MODEL, CHANNELS, maps, 0.1, **CHEAPLY)
    assert list(posterior.methods) == ["laplace", "none"]
    assert jm.bayes.Flag(np.int16(12)) == jm.bayes.Flag.R_HAT | jm.bayes.Flag.FEW_EFFECTIVE


def test_a_result_from_vmap():
    results = jax.vmap(lambda data: jm.fit(MODEL, CHANNELS, data, 0.1))(DATA[None])
    assert jm.Status(results.status[0]) is jm.Status.CONVERGED
    with pytest.raises(jm.InputError, match="pick one fit"):
        results.model.predict(results.channels, results.params)
    with pytest.raises(jm.InputError, match="pick one fit"):
        jm.plots.spectrum(results, DATA[:, None], 0.1, pixel=0)
    one = jax.tree.map(lambda array: array[0], results)
    np.testing.assert_allclose(one.model.predict(one.channels, one.params), DATA, rtol=1e-6)


def test_a_figure_misses_the_limits_that_were_fitted():
    limits, data = NU > 100, np.where(NU > 100, 3.0, DATA)
    result = jm.fit(MODEL, CHANNELS, data, 0.1, upper_limits=limits)
    assert "`upper_limits`" in said_by(lambda: jm.plots.spectrum(result, data, 0.1))
    assert "limits" not in said_by(
        lambda: jm.plots.spectrum(result, data, 0.1, upper_limits=limits)
    )


def test_maps_by_name_are_drawn():
    def titles(figure):
        return [axes.get_title() for axes in figure.axes if axes.findobj(AxesImage)]

    maps = {"dust.amplitude": np.arange(24.0).reshape(2, 12), "dust.beta": np.arange(12)}
    assert titles(jm.plots.maps(maps)) == ["dust.amplitude[Q]", "dust.amplitude[U]", "dust.beta"]
    assert len(titles(jm.plots.maps(maps, names=["dust.amplitude"]))) == 2
    for wrong in np.ones(12), {}, {"a": np.ones(12), "b": np.ones(48)}:
        with pytest.raises(jm.InputError, match=r"maps by name|whole HEALPix"):
            jm.plots.maps(wrong)


def test_a_beam_in_radians():
    maps = np.random.default_rng(0).normal(size=(3, 12 * 16**2))
    arguments = jm.Model(cmb=jm.CMB()), jm.Channels([30.0, 44.0, 70.0], "uK_CMB"), maps
    with pytest.warns(jm.AccuracyWarning, match="radians"):
        cleaned = jm.analysis.needlet_ilc(*arguments, fwhm=np.radians(2))
    assert jm.plots.maps(cleaned).axes[0].get_title() == "cmb.amplitude"


def band_powers(**options):
    spectra, windows = np.full((1, 1, 90), 2e-6), jm.analysis.band_windows([30, 60, 90])
    channels, values = jm.Channels([150.0], "uK_CMB"), spectra @ windows.T
    covariance = np.array([[[4e-8, 9e-8]]])
    return jm.analysis.BandPowers(channels, values, windows, covariance=covariance, **options)


@pytest.mark.parametrize(("factor", "warns"), [(1, False), (1031, True), (1e-12, True)])
def test_a_template_as_d_l_or_in_kelvin(factor, warns):
    templates = {"lensing": np.full(90, 2e-6), "tensor": np.full(90, 6.5e-5 * factor)}
    model, data = jm.Model(cmb=jm.CMB()), band_powers()
    found = said_by(lambda: jm.analysis.PowerLawLikelihood(model, data, **templates))
    assert ("`tensor` has the BB" in found) == warns and "`lensing`" not in found


def test_a_model_that_is_impossible_at_the_start():
    small = np.full((1, 1, 2), 1e-4)
    data = band_powers(likelihood="hamimeche_lewis", noise=small, fiducial=small)
    templates = {"lensing": np.full(90, 2e-6), "tensor": np.full(90, 6.5e-5)}
    likelihood = jm.analysis.PowerLawLikelihood(
        jm.Model(cmb=jm.CMB()), data, fixed={"a_lens": -5.0}, **templates
    )
    with pytest.raises(jm.InputError, match="model is impossible"):
        likelihood.fit()


def test_band_powers_can_be_drawn_and_printed():
    data, ell = band_powers(), np.arange(30, 60)
    np.testing.assert_allclose(data.errors, [[[2e-4, 3e-4]]])
    assert data.ell[0] == pytest.approx(ell.mean())
    assert "2 bins from l = 44 to 74" in repr(data)


def test_calibration_by_instrument(capsys, without_figures):
    with pytest.raises(jm.InputError, match=r"np\.outer"):
        jm.fit(MODEL, CHANNELS, DATA, 0.1, calibration={"VLA": 0.03})
    write_table()
    said = runs.failure(capsys, RUN.format('calibration = "cal_err"'))
    assert 'columns = { calibration = "cal_err" }' in said
    runs.run(RUN.format("calibration = { ALMA = 0.05 }"))
    assert "ALMA has one gain, for 40 to 160 GHz." in capsys.readouterr().out


@pytest.mark.parametrize(("mean", "warns"), [(0.0, False), (1.0, True)])
def test_a_log_normal_prior_takes_the_logarithm(mean, warns, capsys, without_figures):
    write_table(NU / 10)
    runs.run(RUN.format("") + f'[priors]\n"radio.alpha" = {{ log_normal = [{mean}, 0.1] }}\n')
    assert ("mean of the logarithm" in capsys.readouterr().err) == warns


def test_the_moments_of_the_manuals_smooth_break_converge():
    def broken(nu, nu_b):
        return (nu / nu_b) ** -0.3 * (1 + (nu / nu_b) ** 2) ** (-0.7 / 2)

    errors = []
    for order in 0, 4:
        options = {"nu0": 10.0, "order": order, "variables": {"nu_b": "logarithmic"}}
        model = jm.Model(radio=jm.Component(broken, {"nu_b": 40.0}, **options))
        emitters = jm.Population(model, {"radio.nu_b": 40 * np.exp([-0.4, 0.4])})
        ratio = model.predict(CHANNELS, emitters.moments()) / emitters.spectrum(CHANNELS)
        errors.append(abs(ratio - 1).max())
    assert errors[1] < errors[0] / 100


def test_a_posterior_has_the_chi2_of_each_pixel(tmp_path):
    maps = DATA[:, None] + np.outer(ZIGZAG, np.linspace(0, 0.1, 12))
    maps[:, 3] = np.nan
    with warnings.catch_warnings(action="ignore"):
        posterior = jm.sample(MODEL, CHANNELS, maps, 0.1, **CHEAPLY)
    for pixel in 1, 11:
        found = optimize.least_squares(
            lambda x, own=maps[:, pixel]: (x[0] * (NU / 10) ** x[1] - own) / 0.1, [8, -0.5]
        )
        assert posterior.chi2[pixel] == pytest.approx(2 * found.cost, abs=1e-5)
        assert posterior.chi2_probability[pixel] == pytest.approx(
            stats.chi2.sf(2 * found.cost, 3), abs=1e-5
        )
    assert np.isnan(posterior.chi2[3]) and posterior.dof.tolist() == [3] * 3 + [0] + [3] * 8
    assert "median best chi2" in repr(posterior)
    assert "chi2" in [axes.get_title() for axes in jm.plots.maps(posterior).axes]
    jm.io.save(posterior, tmp_path / "posterior.jmz")
    again = jm.io.load(tmp_path / "posterior.jmz")
    np.testing.assert_equal((again.chi2, again.dof), (posterior.chi2, posterior.dof))


def test_an_sed_with_a_nu0_of_its_own():
    def curved(nu, alpha, q, nu0=1.0):
        return (nu / nu0) ** (alpha + q * jax.numpy.log(nu / nu0))

    def said(sed, nu0):
        return said_by(lambda: jm.Component(sed, {"alpha": -0.7, "q": 0.0}, nu0=nu0))

    assert "keeps its own default nu0=1" in said(curved, 5.0)
    assert not said(curved, 1.0) + said(curved, None)
    assert not said(functools.partial(curved, nu0=2.0), 5.0)


@pytest.mark.parametrize("variance", [-0.05, 0.05])
def test_a_negative_variance_is_pointed_out(variance):
    model = MODEL.with_order(2)
    data = model.predict(CHANNELS, {"radio.amplitude": 8.0, "radio.omega_alpha2": variance})
    result = jm.fit(model, CHANNELS, data, 1e-4)
    assert ("radio.omega_alpha2 is a variance" in repr(result)) == (variance < 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Name,S_150MHz,S_1.4GHz\n,(Jy),(mJy)\nA,0.2+/-0.02,50+/-2\nB,0.3+/-0.1,5+/-1", [200, 50]),
        ("Name,S_150MHz,S_1.4GHz\n,Jy,mJy\nA,0.2+/-0.02,50+/-2\nB,0.3+/-0.1,5+/-1", [200, 50]),
        ("Freq (MHz),Flux,Error\n,(Jy),(Jy)\n150,0.2,0.02\n1400,0.05,0.002", [200, 50]),
        ("# Upper limits are 3 sigma\nName,S_1GHz,S_2GHz\nA,10+/-1,<3\nB,20+/-1,<3", [10, 3]),
    ],
)
def test_tables_as_papers_have_them(text, expected):
    Path("t.csv").write_text(text + "\n")
    data = jm.io.read_photometry("t.csv", "mJy").data
    np.testing.assert_allclose(data.reshape(2, -1)[:, 0], expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Telescope,Band,Flux,Error\nVLA,1.4 GHz,50,1\nJCMT,850 um,5,1", "named as the frequency"),
        ("Freq,Flux,Error,Cal. error\n1.4,50,2,3\n33,<6,,10", "go there as `calibration`.$"),
        (
            "Site Freq Flux density Cal.\nA 1 9 +/- 3 10\nB 2 5 +/- 1 3\nC 33 <6 10",
            "line 1: 5 names",
        ),
    ],
)
def test_a_refusal_names_the_real_cause(text, words):
    Path("t.txt").write_text(text + "\n")
    with pytest.raises(jm.InputError, match=words):
        jm.io.read_photometry("t.txt", "mJy")


def test_an_entry_of_remove_that_no_scale_takes():
    maps = np.random.default_rng(0).normal(size=(3, 12 * 16**2))
    model = jm.Model(cmb=jm.CMB(), sync=jm.Synchrotron())

    def said(remove, **options):
        arguments = model, jm.Channels([30.0, 44.0, 70.0], "uK_CMB"), maps
        options |= {"fwhm": 0.0, "peaks": [0, 25], "remove": remove}
        return said_by(lambda: jm.analysis.needlet_ilc(*arguments, **options))

    assert "at l = 30 has no effect" in said({0: [], 30: ["sync.*"]})
    assert "at l = 5 has no effect" in said({0: [], 5: ["sync.*"], 15: []})
    assert not said({0: [], 20: ["sync.*"], 500: []})
    with pytest.raises(jm.InputError, match="one call for each"):
        said(None, stokes="IQU")
    maps = np.stack([maps, maps], axis=1)
    with pytest.raises(jm.InputError, match='give stokes="QU"'):
        said(None)


@pytest.mark.parametrize(("as_d_ell", "noise"), [(True, 1e-7), (False, 1e-7), (False, 1.0)])
def test_expected_spectra_as_d_l(as_d_ell, noise):
    ell, windows = np.arange(120), jm.analysis.band_windows([30, 60, 90, 120])
    spectra, channels = np.full((1, 1, 120), 2e-6), jm.Channels([150.0], "uK_CMB")
    expected = (spectra + noise) * (ell * (ell + 1) / (2 * np.pi) if as_d_ell else 1)
    arguments = channels, spectra @ windows.T, windows
    said = said_by(lambda: jm.analysis.BandPowers(*arguments, expected=expected))
    assert ("as if it were D_l" in said) == as_d_ell


def test_a_template_in_cambs_layout():
    templates = {"lensing": np.full((90, 4), 2e-6), "tensor": np.full(90, 6.5e-5)}
    with pytest.raises(jm.InputError, match=r"has the shape \(90, 4\)"):
        jm.analysis.PowerLawLikelihood(jm.Model(cmb=jm.CMB()), band_powers(), **templates)


def test_chains_that_have_not_converged_say_where():
    posterior = jm.io.load(Path(__file__).parent / "saved/format2/tensor_posterior.jmz")
    assert not posterior.converged
    assert f"r has {posterior.ess['r']:.0f} effective draws, and needs 400" in repr(posterior)


def test_one_bad_pixel_shows_in_the_table_and_on_the_colour_bar():
    maps = DATA[:, None] + np.outer(ZIGZAG, np.linspace(0, 0.05, 768) + 2 * (np.arange(768) == 5))
    result = jm.fit(MODEL, CHANNELS, maps, 0.1)
    assert f"the largest chi2 is {result.chi2[5]:.2f}" in repr(result)
    (image,) = jm.plots.maps(result, names=["chi2"]).findobj(AxesImage)
    assert image.colorbar.extend in ("max", "both")


def test_the_folder_of_a_run_on_maps_is_no_saved_result():
    Path("out/maps").mkdir(parents=True)
    for path in "out", "out/result.jmz":
        with pytest.raises(jm.InputError, match="write FITS files instead"):
            jm.io.load(path)


def test_warnings_point_at_the_users_line():
    """Python would otherwise show the same slip only once, wherever it is made."""
    with warnings.catch_warnings(record=True, action="default") as caught:
        jm.fit(MODEL, CHANNELS, np.c_[DATA, np.inf * DATA], 0.1)
        jm.scan_orders(MODEL, CHANNELS, np.c_[DATA, np.inf * DATA], 0.1, orders=[0])
        jm.Component(lambda nu, alpha, nu0=1.0: (nu / nu0) ** alpha, {"alpha": 1.0}, nu0=2.0)
    assert [warning.filename for warning in caught] == [__file__] * 3
