"""`jaxmoments bmodes`, and the likelihood for Cobaya that reads the same run files."""

import shutil
from pathlib import Path
from unittest import mock

import healpy
import numpy as np
import pytest
from bmode_skies import LENSING, LMAX, TENSOR, TRUTH, band_powers, by_hand
from conftest import ROOT
from runs import run
from scipy import stats

import jaxmoments as jm
from jaxmoments.cli import main
from jaxmoments.cli.run_files._bmodes import BModesRun

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

SACC = '[data]\nsacc = "bb.fits"\nnoise = "bb_noise.fits"\nfiducial = "bb_fiducial.fits"\n'
MODEL = """
[cmb]
file = "cmb_spectra.txt"
spectra = "C_l"
lensing = 3
tensor = 4
[components]
dust = { sed = "modified_blackbody", beta = 1.55, temperature = 19.6, nu0 = 353.0, fixed = "temperature" }
sync = { sed = "synchrotron", beta = -3.0, nu0 = 23.0, fixed = "beta" }
"""  # noqa: E501
PRIORS = """
[fixed]
"sync.slope" = -0.7
dust.slope = -0.4
[priors]
r = { uniform = [0, 0.1] }
"dust.beta" = { normal = [1.6, 0.1] }
"gain.band3" = { log_normal = [0, 0.01] }
"""


@pytest.fixture(autouse=True)
def files(in_a_new_folder):
    shutil.copy(ROOT / "examples" / "cmb_spectra.txt", ".")
    jm.io.write_sacc(band_powers("hamimeche_lewis"), "bb.fits")


@pytest.fixture
def without_figures(monkeypatch):
    monkeypatch.setattr("jaxmoments.plots.corner", mock.MagicMock())


def opened(text):
    Path("run.toml").write_text(text)
    return BModesRun(Path("run.toml"))


@pytest.mark.slow
@pytest.mark.optimised
def test_from_a_sacc_file_to_chains_that_getdist_opens(capsys):
    import getdist

    summary = run(SACC + MODEL + PRIORS + "[sample]\nchains = 2\ndraws = 800", command="bmodes")
    params = summary["params"]
    assert summary["converged"] and summary["likelihood"] == "hamimeche_lewis"
    assert f"r < {params['r']['upper_95']:.3g} at 95%" in capsys.readouterr().out
    for name, own in params.items():
        truth = TRUTH.get(name, 1)
        assert abs(own["best_fit"] - truth) < 0.05 * own["error"], name
        assert abs(own["value"] - truth) < 0.6 * own["error"], name
    assert {"corner.png", "band_powers.png"} < set(summary["files"])

    assert jm.io.load("out/result.jmz").mean["r"] == pytest.approx(params["r"]["value"], rel=1e-12)
    assert jm.io.load("out/best_fit.jmz").params["r"] == params["r"]["best_fit"]

    chains = getdist.loadMCSamples("out/chains/bmodes", no_cache=True)
    assert chains.numrows == 1600 and chains.getUpper("r") == 0.1
    assert chains.mean("dust_beta") == pytest.approx(params["dust.beta"]["value"], rel=1e-8)
    first, second, _, value, error, model = np.loadtxt("out/band_powers.txt").T
    np.testing.assert_allclose(
        value[(first == 2) & (second == 4)], band_powers().values[1, 3], 1e-8
    )
    assert (np.abs(model - value) < 0.02 * error).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("default::jaxmoments.AccuracyWarning")
def test_short_chains_are_blamed_and_kept(without_figures, capsys):
    with pytest.raises(SystemExit) as stop:
        run(SACC + MODEL + PRIORS + "[sample]\nchains = 2\ndraws = 20", command="bmodes")
    assert stop.value.code == 1
    *said, last = capsys.readouterr().err.splitlines()
    assert last.startswith("Error: The chains have not converged.")
    assert any("Raise `draws`" in line for line in said)
    assert not jm.io.load("out/result.jmz").converged


def write_splits(nside=32):
    """Maps of the model's sky with no E: one nested, one in K and one with IAU's sign of U."""
    rng, ell = np.random.default_rng(0), np.arange(3 * nside)
    spectra, degree = by_hand(TRUTH)[1][..., ell], healpy.Alm.getlm(ell[-1])[0]
    white = rng.normal(size=(5, len(degree), 2)) @ [1, 1j] / 2**0.5
    white[:, : len(ell)] = white[:, : len(ell)].real * 2**0.5
    values, vectors = np.linalg.eigh(spectra.T)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    fwhm, text, maps = [240.0, 200.0, 150.0, 150.0, 150.0], "", []
    for place, b in enumerate(np.einsum("aij,ja->ia", roots[degree], white)):
        signal = healpy.alm2map([0 * b, 0 * b, b], nside, fwhm=np.radians(fwhm[place] / 60))
        maps.append(rng.normal(signal, [0.5, 0.3, 0.04, 0.05, 0.2][place], (2, *signal.shape)))
        for split, rows in enumerate(maps[-1]):
            unit, scale = ("K_CMB", 1e-6) if place == 1 else ("uK_CMB", 1)
            rows = rows * scale * np.array([[1], [1], [-1 if place == 2 else 1]])
            rows = healpy.reorder(rows, r2n=True) if place == 0 else rows
            options = {"column_units": unit, "dtype": float, "nest": place == 0}
            healpy.write_map(f"{place}{split}.fits", rows, **options)
        text += f'[[data.maps]]\nsplits = ["{place}0.fits", "{place}1.fits"]\nname = "map{place}"\n'
        text += f"frequency = {band_powers().channels.frequencies[place]}\nfwhm = {fwhm[place]}\n"
        text += f'u_convention = "{"IAU" if place == 2 else "COSMO"}"\n'
    weights = np.clip(healpy.pix2vec(nside, np.arange(12 * nside**2))[2] + 0.5, 0, 1) ** 2
    healpy.write_map("weights.fits", weights, dtype=float)
    head = '[data]\nunit = "uK_CMB"\nedges = [10, 25, 40, 55]\nweights = "weights.fits"\n'
    head += "pixel_window = false\n"
    options = {"weights": weights, "fwhm": fwhm, "pixel_window": False}
    return head + text, np.swapaxes(maps, 0, 1)[:, :, 1:], options


@pytest.mark.slow
def test_from_maps_with_free_spectra(without_figures):
    text, splits, options = write_splits()
    free = '[foregrounds]\nspectra = "free"\n[sample]\nchains = 2\n'
    summary = run(text + MODEL + free, command="bmodes")
    expected = jm.analysis.measure_band_powers(
        band_powers().channels, splits, edges=[10, 25, 40, 55], **options
    )
    written = jm.io.read_sacc("out/band_powers.fits")
    assert written.names == tuple(summary["channels"]) == tuple(f"map{k}" for k in range(5))
    np.testing.assert_allclose(written.values, expected.values, rtol=1e-7)
    for name in ("r", "dust.beta"):
        own = summary["params"][name]
        assert abs(own["value"] - TRUTH[name]) < 3 * own["error"] < 0.2
    *_, value, error, model = np.loadtxt("out/band_powers.txt").T
    assert np.abs((value - model) / error).max() < 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[data]", '[data]\ndataset = "a"', "exactly one of `dataset`"),
        ("[data]", "[data]\npurify = true", "`purify` has no meaning for `sacc`"),
        ("[data]", '[data]\nchannels = ["band9"]', "band9"),
        ("tensor = 4", "tensor = 5", r"\[cmb\].*columns 2 to 4"),
        ("tensor = 4", "tensor = 3", "one column"),
        ('spectra = "C_l"', "", "'cmb.spectra' is missing"),
        ("[priors]", "[foregrounds]\ntied = true\n[priors]", "`tied` has no meaning"),
        ("[priors]", '[foregrounds]\nspectra = "free"\n[priors]', r"no \[fixed\]"),
        ("gain.band3", "gain.150", "gain.150"),
        ("beta = 1.55", 'beta = "beta.fits"', "cannot be a map"),
    ],
)
def test_a_bad_run_file_gives_one_line(old, new, message, capsys):
    import re

    Path("run.toml").write_text((SACC + MODEL + PRIORS).replace(old, new))
    with pytest.raises(SystemExit) as stop:
        main(["bmodes", "run.toml", "--out", "out"])
    assert stop.value.code == 2 and re.search(message, capsys.readouterr().err)
    assert not Path("out/summary.json").exists()


def test_a_table_of_d_l_from_the_second_multipole():
    ell = np.arange(2, LMAX + 1)
    rows = np.array([3 * LENSING, LENSING, TENSOR])[:, 2:] * ell * (ell + 1) / (2 * np.pi)
    np.savetxt("cmb_spectra.txt", np.vstack([ell, rows]).T)
    found = opened(SACC + MODEL.replace('"C_l"', '"D_l"\nlensing_ee = 2')).templates
    np.testing.assert_allclose(found["lensing"], [3 * LENSING, LENSING], rtol=1e-12)
    np.testing.assert_allclose(found["tensor"], [0 * TENSOR, TENSOR], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("from_theory", [False, True])
def test_cobaya_gets_the_likelihood_and_the_priors(from_theory):
    from cobaya.model import get_model
    from cobaya.theory import Theory

    class Boltzmann(Theory):
        params = {"r": None}  # noqa: RUF012

        def calculate(self, state, want_derived=True, **params):
            state["Cl"] = {"ee": 300 * LENSING, "bb": 0.9 * LENSING + params["r"] * TENSOR}

        def get_Cl(self, ell_factor=False, units=None):
            return self.current_state["Cl"]

    data = opened(SACC + MODEL + PRIORS).data
    own = {"run_file": "run.toml", "from_theory": from_theory}
    info = {"likelihood": {"jaxmoments.cobaya.BModes": own}, "params": {"a_lens": 0.9}}
    if from_theory:
        info |= {"theory": {"own": Boltzmann}, "params": {"r": {"prior": {"min": 0, "max": 0.1}}}}
    model = get_model(info)
    point = TRUTH | {"r": 0.02, "dust.beta": 1.58, "gain.band3": 1.0}
    sampled = model.parameterization.sampled_params()
    values = {key: v for name, v in point.items() if (key := name.replace(".", "_")) in sampled}
    expected = data.log_likelihood(by_hand(point | {"a_lens": 0.9})[1])
    assert len(sampled) == 6
    assert model.loglike(values, return_derived=False) == pytest.approx(float(expected), rel=1e-7)
    change = model.logprior(values | {"dust_beta": 1.7, "gain_band3": 1.02}) - model.logprior(
        values
    )
    logs = stats.norm(1.6, 0.1).logpdf([1.58, 1.7]) + stats.lognorm(0.01).logpdf([1, 1.02])
    assert change == pytest.approx(np.diff(logs)[0])


def test_cobaya_asks_for_all_that_lenses_in_the_channels_unit():
    from jaxmoments.cobaya import BModes

    data = opened(SACC + MODEL + PRIORS).data
    likelihood = BModes({"run_file": "run.toml", "from_theory": True})
    assert likelihood.get_requirements() == {"Cl": {"ee": 2700, "bb": 2700}}

    def get_cl(ell_factor, units):  # of a theory whose CMB has 3 K
        factor = {"muK2": (3 / 2.7255) ** 2, "FIRASmuK2": 1.0}[units]
        return {"ee": factor * 300 * LENSING, "bb": factor * (LENSING + TRUTH["r"] * TENSOR)}

    likelihood.provider = mock.Mock(get_Cl=get_cl)
    found = likelihood.logp(**{name.replace(".", "_"): value for name, value in TRUTH.items()})
    assert found == pytest.approx(float(data.log_likelihood(by_hand(TRUTH)[1])), abs=1e-6)


@pytest.mark.slow
def test_cobaya_gets_cambs_whole_lensing():
    camb = pytest.importorskip("camb")
    from cobaya.model import get_model

    cosmology = {"H0": 67.5, "ombh2": 0.022, "omch2": 0.12, "tau": 0.055, "As": 2.1e-9, "TCMB": 3.0}
    accurate = camb.get_results(camb.set_params(lmax=3500, lens_potential_accuracy=2, **cosmology))
    lensing = accurate.get_lensed_scalar_cls(LMAX, raw_cl=True)[:, 2] * 2.7255e6**2
    signal = by_hand(TRUTH | {"r": 0, "a_lens": 0})[1] + lensing
    windows, data = band_powers().windows[0], band_powers("hamimeche_lewis")
    jm.io.write_sacc(data.with_values(signal @ windows.T), "bb.fits", overwrite=True)
    opened(SACC + MODEL + PRIORS)
    own = {"jaxmoments.cobaya.BModes": {"run_file": "run.toml", "from_theory": True}}
    model = get_model({"likelihood": own, "theory": {"camb": None}, "params": cosmology})
    point = {name.replace(".", "_"): v for name, v in (TRUTH | {"gain.band3": 1.0}).items()}
    values = {name: point[name] for name in model.parameterization.sampled_params()}
    assert model.loglike(values, return_derived=False) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("spectra", ["power_law", "free"])
def test_a_run_file_can_ask_for_the_plain_truncation(spectra):
    model = MODEL.replace(
        'fixed = "temperature"', 'fixed = ["beta", "temperature"], order = { beta = 2 }'
    )
    text = SACC.split("noise")[0] + model + f'[foregrounds]\nspectra = "{spectra}"\n'
    with mock.patch("jaxmoments.analysis._bmodes._left_out._columns", side_effect=LookupError):
        assert opened(text + "truncated = true").likelihood()[0]._left_out is None
        with pytest.raises(LookupError):
            opened(text).likelihood()


# Means and widths of a Metropolis chain of 400,000 steps, with Cobaya's likelihood.
BK15 = {
    "r": (0.032, 0.0215),
    "dust.power": (4.84, 1.03),
    "dust.beta": (1.610, 0.096),
    "dust.slope": (-0.59, 0.24),
    "sync.power": (1.62, 1.05),
    "sync.beta": (-3.10, 0.27),
    "sync.slope": (-0.50, 0.29),
    "dust_sync.correlation": (-0.37, 0.28),
}
PEAK = 0.0189, 4.666, 1.590, -0.574, 1.419, -3.042, -0.291, -0.374


@pytest.mark.slow
def test_the_peak_of_bk15(real_data):
    Path("data").symlink_to(real_data)
    bk15 = opened((ROOT / "examples/bk15.toml").read_text())
    best = bk15.power_laws().fit(priors=bk15.priors)
    for (name, (_, width)), peak in zip(BK15.items(), PEAK, strict=True):
        assert abs(best.params[name] - peak) < 0.05 * width, name
    with_moments = opened((ROOT / "examples/bk15_moments.toml").read_text())
    assert len(with_moments.power_laws()._matched(with_moments.priors)) == 12


@pytest.mark.slow
@pytest.mark.optimised
def test_the_posterior_of_bk15(real_data, without_figures):
    Path("data").symlink_to(real_data)
    summary = run((ROOT / "examples/bk15.toml").read_text(), command="bmodes")
    assert summary["converged"]
    assert summary["params"]["r"]["upper_95"] == pytest.approx(0.0726, abs=0.003)
    for name, (mean, width) in BK15.items():
        own = summary["params"][name]
        assert abs(own["value"] - mean) < 0.07 * width and abs(own["error"] / width - 1) < 0.05


def test_templates_from_a_healpix_file():
    healpy.write_cl("cl.fits", [0 * LENSING, TENSOR, LENSING, 0 * LENSING], dtype=float)
    text = MODEL.replace("cmb_spectra.txt", "cl.fits").replace("tensor = 4", "tensor = 2")
    found = opened(SACC + text).templates
    np.testing.assert_allclose([found["lensing"], found["tensor"]], [LENSING, TENSOR], rtol=1e-12)
