"""What a map's header, names and values say of its noise, its gaps and its pixels is used."""

import warnings

import healpy
import numpy as np
import pytest
from astropy.io import fits
from runs import COMPONENT, NU, run, synchrotron
from test_map_files import (
    GAPS,
    NOISE,
    SKY,
    WITH_GAPS,
    assert_close,
    opened,
    write,
    write_table,
)

import jaxmoments as jm
from jaxmoments.io.healpix._gaps import open_like
from jaxmoments.io.healpix._geometry import Geometry

pytestmark = [
    pytest.mark.usefixtures("in_a_new_folder"),
    pytest.mark.filterwarnings("error::UserWarning"),
]
HITS = np.where(GAPS, 0, 1 + np.arange(3072) % 50)
SMOOTH = np.random.default_rng(1).normal(0, 100, 3072)


def read(*entries, **options):
    return opened(*entries, **options).arguments()


def refusal(*entries, **options):
    with pytest.raises(jm.InputError) as error:
        opened(*entries, **options)
    return str(error.value)


def add_cards(**cards):
    """Past astropy's checks, which would drop a TNULL on floats."""
    with fits.open("a.fits") as file:
        start, header = file[1].fileinfo()["hdrLoc"], file[1].header.copy()
    header.update(cards)
    with open("a.fits", "r+b") as file:
        file.seek(start)
        file.write(header.tostring().encode())


@pytest.mark.parametrize(
    ("unit", "value"),
    [
        *((unit, 100) for unit in ("uK_CMB^-2", "uK_CMB**-2", "uK_CMB-2", "uK_CMB^(-2)")),
        *((unit, 100) for unit in ("1/uK_CMB^2", "1 / uK_CMB2", "(uK_CMB)^-2", "/uK_CMB**2")),
        *((unit, 100) for unit in ("uK_{CMB}^{-2}", "1/(uK_CMB^2)", "1/(uK_CMB*uK_CMB)")),
        ("mK^-2, thermodynamic", 1e8),
        ("Kcmb^-2", 1e14),
    ],
)
def test_an_inverse_variance_in_any_spelling(unit, value):
    write(), write(np.full(3072, float(value)), "n.fits", unit)
    assert_close(read('inverse_variance = "n.fits"').sigma, 0.1)
    for kind in ("variance", "sigma", "depth"):
        assert "Give it as `inverse_variance`" in refusal(f'{kind} = "n.fits"')
    write(unit=unit)
    assert "not a brightness" in refusal('unit = "uK_CMB"')


@pytest.mark.parametrize(
    ("kind", "unit", "value"),
    [("inverse_variance", u, 100) for u in ("(MJy/sr)^-2", "sr2 / MJy2", "MJy-2 sr2")]
    + [("variance", u, 0.01) for u in ("(MJy/sr)^2", "MJy2.sr-2", "MJy^2/sr^2", "MJy/sr^2")],
)
def test_powers_of_an_intensity(kind, unit, value):
    write(), write(np.full(3072, float(value)), "n.fits", unit)
    expected = read('sigma = 0.1\nnoise_unit = "MJy/sr"').sigma
    assert_close(read(f'{kind} = "n.fits"').sigma, expected)


@pytest.mark.parametrize(
    ("kind", "name", "unit", "message"),
    [
        ("variance", "INVERSE_VARIANCE", None, "as `inverse_variance`"),
        ("variance", "II_WGT", None, "as `inverse_variance`"),
        ("variance", "STDDEV", None, "as `sigma`"),
        ("sigma", "INV_RMS", None, "its square"),
        ("sigma", "HITCOUNT", None, "as `hits`"),
        ("sigma", "T", "counts", "as `hits`"),
        ("sigma", "T", "uK_CMB^-1", "not the unit of a sigma"),
        ("variance", "T", "uK_CMB^2 arcmin^2", "not the unit of a sigma"),
        ("inverse_variance", "T", "uK_CMB^2", "as `variance`"),
        ("inverse_variance", "II_COV", None, "as `variance`"),
        ("inverse_variance", "N_OBS", None, "as `hits`"),
        ("inverse_variance", "T", "mK^-2", "says that it is in mK"),
    ],
)
def test_no_kind_of_noise_passes_for_another(kind, name, unit, message):
    write(), write(NOISE[0], "n.fits", unit, [name])
    assert message in refusal(f'{kind} = "n.fits"\nnoise_unit = "uK_CMB"')


def test_inverse_variances_as_numbers_and_beside_the_data():
    write([*SKY, HITS, 4 * HITS], names=["I", "Q", "U", "IVAR_U", "IVAR_Q"])
    assert_close(read("inverse_variance = [100, 4]", stokes="QU").sigma, np.c_[[0.1, 0.5]])
    assert_close(read('inverse_variance = 100\nnoise_unit = "mK_CMB"').sigma, 100)
    found = read('inverse_variance = "a.fits"', stokes="QU")
    assert_close(found.sigma, np.outer([0.5, 1], np.where(GAPS, np.nan, HITS) ** -0.5))
    assert_close(found.data, WITH_GAPS[1:])


def test_hits_with_a_noise_per_hit():
    names = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION", "N_OBS"]
    write([*SKY, HITS], unit=["mK,thermodynamic"] * 3 + ["counts"], names=names)
    entry = 'hits = "a.fits"\nnoise_unit = "mK_CMB"\nsigma_per_hit = '
    found = read(entry + "[1.4, 1.5, 1.5]", stokes="IQU")
    per_hit = np.where(GAPS, np.nan, HITS) ** -0.5
    assert_close(found.sigma, np.outer([1400, 1500, 1500], per_hit))
    assert_close(found.data, 1e3 * WITH_GAPS)
    write(HITS, "n.fits", None, dtype=np.int32, nest=True)
    assert_close(read(entry.replace("a.fits", "n.fits") + "2").sigma, 2e3 * per_hit)
    with pytest.warns(UserWarning, match="Give `noise_unit`"):
        read('hits = "a.fits"\nsigma_per_hit = 1.4')
    assert "`sigma_per_hit`" in refusal('hits = "a.fits"\nsigma = 1')
    assert "exactly one" in refusal(entry + "1\nsigma = 1")


@pytest.mark.usefixtures("without_figures")
def test_a_fit_with_hits_has_the_errors_of_least_squares():
    text, hits = '[data]\nunit = "uK_RJ"\n', np.arange(48.0)
    for nu, row in zip(NU, synchrotron(np.full(48, 50.0), -3.0), strict=True):
        write([row * (hits > 0), hits], f"{nu}.fits", "uK_RJ", ["TEMPERATURE", "N_OBS"])
        text += f'[[data.maps]]\nfile = "{nu}.fits"\nfrequency = {nu}\n'
        text += f'hits = "{nu}.fits"\nsigma_per_hit = 2\n'
    assert run(text + COMPONENT + 'fixed = ["beta"]')["pixels"]["no_data"] == 1
    value, error = healpy.read_map("out/maps/sync.amplitude.fits", (0, 1), dtype=float)[:, 1:]
    assert_close(value, 50, rtol=1e-9)
    assert_close(error, 2 / np.sqrt(hits[1:] * np.sum((NU / 20) ** -6)), rtol=1e-9)


@pytest.mark.parametrize("keys", ["nside = 8", "fwhm = 900"])
def test_pixels_without_weight_are_not_smoothed_in(keys):
    is_gap = np.arange(3072) < 300
    write(np.where(is_gap, 0, 5.0)), write(4.0 * ~is_gap, "n.fits", "uK_CMB^-2")
    data = read('inverse_variance = "n.fits"\nfwhm = 0', keys=keys).data
    assert 0.6 < np.isfinite(data).mean() < 0.91
    assert_close(data[np.isfinite(data)], 5, rtol=1e-6)


@pytest.mark.parametrize("name", ["N_OBS", "HITS", "NHITS", "HIT_COUNT", "WEIGHT", "IVAR"])
@pytest.mark.parametrize("nest", [False, True])
def test_pixels_without_hits_are_gaps(name, nest):
    write(name="b.fits", nest=nest), write([SKY[0], HITS], names=["TEMPERATURE", name])
    expected = healpy.reorder(WITH_GAPS[0], r2n=True) if nest else WITH_GAPS[0]
    assert_close(read().data, WITH_GAPS[0])
    write(nest=nest), write([SKY[0], HITS], "b.fits", names=["TEMPERATURE", name])
    assert_close(read("", "").data[1], expected)


def test_hits_in_a_partial_map():
    columns = ("PIXEL", "J", np.arange(3000)), ("SIGNAL", "E", SKY[0, :3000])
    write_table(*columns, ("N_OBS", "J", HITS[:3000]), INDXSCHM="EXPLICIT")
    assert_close(read().data, np.where(np.arange(3072) < 3000, WITH_GAPS[0], np.nan))


def test_wmaps_columns_of_zeros_are_neither_sky_nor_gaps():
    names = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION", "N_OBS"]
    write([0 * HITS, *SKY[1:], 0 * HITS], names=names, cards={"STOKES": "QU"})
    assert_close(read(stokes="QU").data, SKY[1:])
    assert "holds only QU" in refusal()
    assert "nowhere positive" in refusal('hits = "a.fits"\nsigma_per_hit = 1', stokes="QU")


@pytest.mark.parametrize("card", ["BLANK", "TNULL1", "BADVAL", "BAD_DATA"])
@pytest.mark.parametrize(("form", "fill"), [("E", -123.4), ("D", 7777.7), ("J", -12345)])
def test_declared_gaps(card, form, fill):
    write_table(("T", form, np.where(GAPS, fill, 8 * SKY[0])))
    add_cards(**{card: fill})
    assert_close(read().data, 8 * WITH_GAPS[0])


@pytest.mark.parametrize(
    ("form", "fill"),
    [("I", -32768), ("J", -999), ("E", -999), ("E", -999.9), ("D", 9999), ("E", -1.6375e36)],
)
def test_undeclared_markers_are_asked_about(form, fill):
    write_table(("T", form, np.where(GAPS, fill, 8 * SKY[0])))
    assert "If they are gaps, give its entry `fill = " in refusal()
    found = read(f"fill = {fill}").data[0]
    assert_close(found, np.where(8 * SKY[0] == fill, np.nan, 8 * WITH_GAPS[0]))
    assert_close(read("fill = []").data[0, ~GAPS], 8 * SKY[0, ~GAPS])


def test_markers_in_scaled_large_and_other_maps():
    write_table(("T", "I", np.where(GAPS, -32768, SKY[0] * 8).astype(np.int16)))
    add_cards(TSCAL1=0.125)
    assert_close(read("fill = -32768").data, WITH_GAPS[0])
    assert "`fill = -32768`" in refusal()
    large = np.random.default_rng(0).normal(size=12 * 128**2)
    write(np.where(large.size * 0.9 < np.arange(large.size), -999, large))
    assert "`fill = -999`" in refusal()
    write(), write(np.where(GAPS, -999, NOISE[0]), "n.fits", None)
    assert "n.fits: many pixels" in refusal('sigma = "n.fits"')
    assert_close(read('sigma = "n.fits"\nfill = -999').sigma, np.where(GAPS, np.nan, NOISE[0]))
    with pytest.raises(jm.InputError, match="BAD_DATA"):
        opened().read_map("n.fits", slice(None))


def test_values_that_only_look_like_markers_stay():
    for sky in (np.rint(SMOOTH / 20) - 999, np.full(3072, 999.0), np.zeros(3072)):
        write(sky)
        assert_close(read().data, sky)


def test_zeros_that_fill_a_map_are_asked_about():
    write(np.where(GAPS, 0, SMOOTH)), write(~GAPS, "mask.fits", None, nest=True)
    assert "`fill = 0`" in refusal()
    assert np.isfinite(read("fill = []").data).all()
    for entry in ("fill = 0", 'mask = "mask.fits"'):
        assert_close(read(entry).data, np.where(GAPS, np.nan, SMOOTH))


def test_a_weighted_map_is_refused_but_may_give_weights():
    for said in (True, "T"):
        write(cards={"WEIGHTED": said})
        assert "Remove the weights" in refusal()
    cards = {"WEIGHTED": False, "TISWGT2": True, "UNITS": "uK_CMB"}
    write([SKY[0], 4.0 * ~GAPS], unit=None, names=["T", "TT"], cards=cards)
    assert_close(read('inverse_variance = "a.fits"').sigma, np.where(GAPS, np.nan, 0.5))
    assert "as `inverse_variance`" in refusal('variance = "a.fits"')


@pytest.mark.parametrize(
    "name", ["Q_STOKES", "U_POLARISATION", "Q", "Q_MEAN", "N_OBS", "II_COV", "RMS", "MASK"]
)
def test_a_column_takes_no_role_against_its_name(name):
    write(SKY[0], names=[name])
    assert "does not hold I" in refusal()
    assert_close(read("columns = [1]").data, SKY[0])
    write(SKY[:2], names=[name, "OTHER"])
    assert "not clear which" in refusal()


def test_columns_are_found_by_what_their_names_mention():
    write(SKY[::-1], names=["U_MEAN", "Q_MEAN", "I_MEAN"])
    write(NOISE[::-1], "n.fits", names=["SIGMA_U", "SIGMA_Q", "SIGMA_I"])
    found = read('sigma = "n.fits"', stokes="IQU")
    assert_close(found.data, SKY), assert_close(found.sigma, NOISE)
    write(NOISE[0] ** 2, "n.fits", "uK_CMB^2", ["II_COV"])
    with pytest.raises(jm.InputError, match="does not name the noise of Q, U"):
        read('variance = "n.fits"', stokes="QU")
    write(SKY[0], names=["Q_BAND"])
    assert_close(read().data, SKY[0])


@pytest.mark.parametrize("card", ["POL_CONV", "POLCONV", "POL-CONV", "POLCCONV"])
def test_the_sign_of_u_under_any_card(card):
    write(cards={card: "IAU"})
    assert_close(read(stokes="QU").data, SKY[1:] * np.c_[[1, -1]])
    write(cards={card: "left"})
    assert "Give `u_convention`" in refusal(stokes="QU")


def test_cards_that_disagree_on_the_sign_of_u():
    write(cards={"POLCCONV": "COSMO", "POL_CONV": "IAU"})
    assert "Give `u_convention`" in refusal(stokes="QU")


@pytest.mark.parametrize(
    ("own", "cards"),
    [
        (None, {"UNITS": "mK_CMB"}),
        ("unknown", {"UNIT": "mK_CMB"}),
        ("mK_CMB", {"UNITS": "K_RJ"}),
        ("mK", {"TEMPTYPE": "THERMO"}),
    ],
)
def test_the_unit_under_any_card(own, cards):
    write(unit=own, cards=cards)
    assert_close(read().data, 1e3 * SKY[0])
    assert "says that it is in mK_CMB" in refusal('unit = "uK_CMB"')


def test_only_an_exponent_makes_a_unit_a_square():
    write(unit="K_CMB DR2")
    with pytest.warns(UserWarning, match="taken to be K_CMB"):
        assert_close(read('unit = "K_CMB"\nnoise_unit = "K_CMB"').data, 1e6 * SKY[0])
    write(unit="K^2 (thermodynamic)")
    assert "not a brightness" in refusal('unit = "K_CMB"')


def test_a_map_of_amplitudes_in_another_unit(tmp_path):
    write(unit="K_CMB")
    with pytest.raises(jm.InputError, match="Convert it to uK_CMB"):
        open_like(tmp_path / "a.fits", 1, Geometry(16, False, None), "uK_CMB")


@pytest.mark.parametrize(
    "cards",
    [{"INDXSCHM": "IMPLICIT", "OBJECT": "PARTIAL"}, {"OBJECT": "PARTIAL"}, {}],
)
@pytest.mark.parametrize(("first", "end", "repeat"), [(1000, 2500, 1), (5, 2000, 1024)])
def test_implicit_partial_maps(cards, first, end, repeat):
    rows = np.pad(SKY[:, first:end], [(0, 0), (0, -(end - first) % repeat)]).reshape(3, -1, repeat)
    columns = [(name, f"{repeat}E", row) for name, row in zip("TQU", rows, strict=True)]
    write_table(*columns, FIRSTPIX=first, LASTPIX=end - 1, **cards)
    is_held = (first <= np.arange(3072)) & (np.arange(3072) < end)
    assert_close(read(stokes="IQU").data, np.where(is_held, SKY, np.nan))


@pytest.mark.parametrize(
    ("size", "cards"),
    [
        (768, {"FIRSTPIX": 0, "LASTPIX": 767}),  # a whole sky of half the nside
        (500, {"FIRSTPIX": 100, "LASTPIX": 700, "OBJECT": "PARTIAL"}),
        (500, {"FIRSTPIX": 3000, "LASTPIX": 3499, "OBJECT": "PARTIAL"}),
        (500, {"FIRSTPIX": 0, "LASTPIX": 499, "OBJECT": "FULLSKY"}),
    ],
)
def test_a_doubtful_span_of_pixels_is_refused(size, cards):
    write_table(("T", "E", SKY[0, :size]), **cards)
    assert "Check NSIDE" in refusal()


def test_the_real_maps_raise_no_doubt(real_data, tmp_path):
    paths = [*real_data.glob("wmap9/*"), *real_data.glob("planck2015/HFI*")]
    for path in paths:
        (tmp_path / "a.fits").unlink(missing_ok=True)
        (tmp_path / "a.fits").symlink_to(path)
        with warnings.catch_warnings(action="error"):
            assert np.isfinite(read().data).all()
    assert len(paths) == 7


@pytest.mark.parametrize(
    ("held", "stokes"), [("IQU", "IQU"), ("IQU", "QU"), ("IQU", "I"), ("QU", "QU")]
)
def test_a_matrix_of_weights_is_inverted(held, stokes):
    covariance = np.array([[4, 0.5, -1], [0.5, 2, 1.2], [-1, 1.2, 3]])[-len(held) :, -len(held) :]
    pairs = np.triu_indices(len(held))
    weights = np.outer(np.linalg.inv(covariance)[pairs], ~GAPS)
    (
        write(),
        write(weights, "n.fits", None, [held[i] + held[j] for i, j in zip(*pairs, strict=True)]),
    )
    found, own = (
        read('inverse_variance = "n.fits"', stokes=stokes).sigma,
        [*map(held.index, stokes)],
    )
    found = found[0] ** 2 if stokes == "I" else found.matrix[0]
    expected = covariance[np.ix_(own, own)].squeeze()[..., None] * np.where(GAPS, np.nan, 1)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_whole_map_that_says_it_is_explicit():
    write(), add_cards(INDXSCHM="EXPLICIT")
    assert "INDXSCHM" in refusal()
