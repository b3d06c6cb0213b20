"""Maps as healpy and astropy write them are read rightly, or refused with the cause."""

import bz2
import gc
import gzip
import io
import warnings
import zipfile
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.io import fits
from runs import COMPONENT

from jaxmoments._core._errors import InputError
from jaxmoments.cli.run_files._run import Run

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

SKY = np.random.default_rng(0).integers(-999, 999, (3, 3072)) / 8  # exact in float32
NOISE = 1 + np.abs(SKY)
GAPS = np.arange(3072) % 7 == 3
WITH_GAPS = np.where(GAPS, np.nan, SKY)
IAU = {"POLCCONV": "IAU"}


def write(rows=SKY, name="a.fits", unit="uK_CMB", names=None, cards=None, **options):
    rows = healpy.reorder(rows, r2n=True) if options.get("nest") else rows
    options = {"dtype": float, "extra_header": list((cards or {}).items())} | options
    healpy.write_map(name, rows, column_units=unit, column_names=names, overwrite=True, **options)


def write_table(*columns, **cards):
    """Each column is a name, a format and its values."""
    table = fits.BinTableHDU.from_columns([fits.Column(*c[:2], array=c[2]) for c in columns])
    table.header.update({"ORDERING": "RING", "NSIDE": 16, "BUNIT": "uK_CMB"} | cards)
    table.writeto("a.fits", overwrite=True)


def opened(*entries, keys="", stokes="I"):
    """A run of a.fits, b.fits and so on at 100 GHz, each with those keys."""
    text = f'[data]\nunit = "uK_CMB"\nstokes = "{stokes}"\n{keys}\n'
    for name, entry in zip("abc", entries or [""], strict=False):
        has_noise = any(f"{kind} =" in entry for kind in ("sigma", "variance", "depth", "hits"))
        text += f'[[data.maps]]\nfile = "{name}.fits"\nfrequency = 100\n{entry}\n'
        text += "" if has_noise else "sigma = 1\n"
    Path("run.toml").write_text(text + COMPONENT)
    return Run(Path("run.toml"))


def read(*entries, **options):
    return opened(*entries, **options).arguments()


def refusal(*entries, **options):
    with pytest.raises(InputError) as error:
        opened(*entries, **options)
    return str(error.value)


def assert_close(found, expected, rtol=1e-12):
    np.testing.assert_allclose(*np.broadcast_arrays(found, expected), rtol=rtol)


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_orderings_and_layouts_mix(nest, dtype):
    write(nest=nest, dtype=dtype)
    write(name="b.fits", nest=not nest, dtype=dtype, fits_IDL=False)
    write(name="c.fits.gz", dtype=dtype)
    Path("c.fits.gz").rename("c.fits")
    run, expected = opened("", "", "", stokes="IQU"), healpy.reorder(SKY, r2n=True) if nest else SKY
    for pixels in (slice(None), slice(1000, 2050), slice(1020, 1030), np.array([3071, 0, 5])):
        assert_close(run.arguments(pixels).data, expected[:, pixels], rtol=0)


def test_scaled_integers_with_a_null():
    stored = np.where(GAPS, -32768, SKY[0] * 8 - 80).astype(np.int16)
    write_table(("T", "I", stored))
    with fits.open("a.fits", "update") as file:
        file[1].header.update(TSCAL1=0.125, TZERO1=10, TNULL1=-32768)
    assert_close(read().data, WITH_GAPS[0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("fill", "entry", "card"),
    [(healpy.UNSEEN, "", None), (np.nan, "", None), (-999.9, "fill = -999.9", None)]
    + [(999.9, "", card) for card in (999.9, "999.9")],
)
def test_gaps_in_the_data_and_the_noise(dtype, fill, entry, card):
    for name, rows in {"a.fits": SKY, "n.fits": NOISE}.items():
        write(np.where(GAPS, fill, rows), name, cards=card and {"BAD_DATA": card}, dtype=dtype)
    found = read(f'{entry}\nsigma = "n.fits"', stokes="IQU")
    assert_close(found.data, WITH_GAPS)
    assert_close(found.sigma, np.where(GAPS, np.nan, NOISE))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int32, np.float32])
def test_masks_of_all_maps_and_of_one(dtype):
    write(), write(name="b.fits")
    write(~GAPS, "all.fits", None, dtype=dtype, nest=True)
    write([0 * SKY[0], SKY[1] > 0], "one.fits", None, ["NONE", "HALF"])
    data = read("", 'mask = "one.fits"\nmask_column = "half"', keys='mask = "all.fits"').data
    assert_close(data, [WITH_GAPS[0], np.where(SKY[1] > 0, WITH_GAPS[0], np.nan)])
    assert "Give `mask_column`" in refusal('mask = "one.fits"')
    assert "without its `mask`" in refusal("mask_column = 1")


def test_partial_skies():
    write(healpy.ma(np.where(GAPS, healpy.UNSEEN, SKY)), partial=True)
    write(np.where(GAPS, healpy.UNSEEN, SKY), "b.fits", partial=True, nest=True)
    assert_close(read("", "", stokes="QU").data, WITH_GAPS[1:])
    order = np.random.default_rng(0).permutation(3072)
    write_table(("SIGNAL", "E", SKY[0, order]), ("PIXEL", "J", order))  # with no INDXSCHM
    assert_close(read().data, SKY[0])
    for pixels, message in [([1, 1], "twice"), ([1, 3072], "NSIDE lacks"), ([-1, 1], "lacks")]:
        write_table(("PIXEL", "J", pixels), ("T", "E", [1, 2]), INDXSCHM="EXPLICIT")
        assert message in refusal()


def test_units_as_headers_spell_them():
    x = 6.62607015e-34 * 1e11 / (1.380649e-23 * 2.7255)
    per_rj = 1e6 * np.expm1(x) ** 2 / (x**2 * np.exp(x))
    per_mjy = per_rj * 1e-20 * 299792458.0**2 / (2 * 1.380649e-23 * 1e22)
    write(name="b.fits", unit="mK, thermodynamic")
    factors = {"K_CMB": 1e6, "Kcmb": 1e6, "muK_CMB": 1, "K_RJ": per_rj, "mK,antenna": per_rj / 1e3}
    for unit, factor in (factors | dict.fromkeys(["MJy/sr", "MJy.sr**-1"], per_mjy)).items():
        write(unit=unit)
        assert_close(read("", "").data, np.outer([factor, 1e3], SKY[0]), rtol=1e-9)
    write(unit=["mK_CMB", "", ""])
    assert_close(read(stokes="QU").data, 1e3 * SKY[1:])
    write(unit="mK")
    assert_close(read('unit = "mK_CMB"').data, 1e3 * SKY[0])
    write(unit="Tcmb")
    with pytest.warns(UserWarning, match="taken to be K_CMB"):
        assert_close(read('unit = "K_CMB"').data, 1e6 * SKY[0])


@pytest.mark.parametrize(
    ("in_header", "stated", "message"),
    [
        (None, None, "no unit"),
        ("mK", None, "unclear unit 'mK'"),
        ("mK", "uK_CMB", "says that it is in mK"),
        ("Kcmb", "K_RJ", "says that it is in K_CMB"),
        ("MJy/sr", "mJy/sr", "says that it is in MJy/sr"),
        ("Jy/beam", "Jy/sr", "says that it is in Jy,"),
        ("K km/s", "K_RJ", "not a brightness"),
        ("Kcmb^2", "K_CMB", "not a brightness"),
    ],
)
def test_a_doubtful_unit_is_refused(in_header, stated, message):
    write(unit=in_header)
    assert message in refusal(f'unit = "{stated}"' if stated else "")


def test_signs_of_u_and_offsets():
    flipped = (SKY + np.c_[[1000, 2000, 3000]]) * np.c_[[1, 1, -1]]
    write(flipped, cards=IAU), write(flipped, "b.fits")
    write(SKY + np.c_[[5, 0, 0]], "c.fits", cards={"POLCCONV": "COSMO"})
    offset = 'offset = [1, 2, -3]\noffset_unit = "mK_CMB"\n'
    data = read(offset, offset + 'u_convention = "IAU"', "offset = 5", stokes="IQU").data
    assert_close(data, SKY, rtol=1e-9)
    assert "names none" in refusal("", "", stokes="QU")
    assert "its U is IAU's" in refusal('u_convention = "COSMO"', stokes="QU")
    assert "each of Q, U" in refusal("offset = 1", stokes="QU")


def test_the_sign_of_u_reaches_a_covariance():
    write(cards=IAU)
    rows, names = np.outer([4, 1, 9], np.ones(3072)), ["QQ", "QU", "UU"]
    write(rows, "same.fits", "uK_CMB^2", names)
    write(rows, "other.fits", "uK_CMB^2", names, {"POLCCONV": "COSMO"})
    for given, qu in [("[4, 1, 9]", -1), ('"same.fits"', -1), ('"other.fits"', 1)]:
        matrix = read(f"covariance = {given}", stokes="QU").sigma.matrix
        assert_close(np.reshape(matrix, (4, -1)), np.c_[[4, qu, qu, 9]])


def test_noise_in_each_form():
    write()
    side = healpy.nside2resol(16, arcmin=True)
    for entry in ("sigma = 3", "variance = [9, 9]", f"depth = {3 * side}"):
        assert_close(read(entry, stokes="QU").sigma, 3)
        assert_close(read(entry + '\nnoise_unit = "mK_CMB"', stokes="QU").sigma, 3e3)
    for kind, rows, unit in [
        ("sigma", NOISE, None),
        ("sigma", NOISE / 1e3, "mK_CMB"),
        ("variance", NOISE**2 / 1e12, "(K_CMB)^2"),
        ("variance", NOISE**2 / 1e6, "mK^2, thermodynamic"),
        ("depth", NOISE * side, "uK_CMB arcmin"),
    ]:
        write(rows, "n.fits", unit, nest=True)
        assert_close(read(f'{kind} = "n.fits"', stokes="QU").sigma, NOISE[1:])
    for unit in ("Kcmb^2", "Kcmb"):  # beside the data, as Planck has it
        names, units = ["I_STOKES", "HITS", "II_COV"], ["Kcmb", "", unit]
        write([SKY[0], SKY[1], NOISE[0] ** 2], unit=units, names=names)
        assert_close(read('variance = "a.fits"').sigma, 1e6 * NOISE[0])
        assert "Give it as `variance`" in refusal('sigma = "a.fits"')


@pytest.mark.parametrize(
    ("kind", "name", "unit", "message"),
    [
        ("sigma", "T", "K_CMB^2", "as `variance`"),
        ("sigma", "T", "uK_CMB.arcmin", "as `depth`"),
        ("variance", "T", "K_CMB", "as `sigma`"),
        ("variance", "RMS", None, "as `sigma`"),
        ("variance", "IVAR", None, "does not hold noise"),
        ("sigma", "N_OBS", None, "does not hold noise"),
        ("sigma", "T", None, "`noise_unit`"),
    ],
)
def test_one_kind_of_noise_does_not_pass_for_another(kind, name, unit, message):
    write(unit="K_CMB"), write(NOISE[0], "n.fits", unit, [name])
    assert message in refusal(f'{kind} = "n.fits"')


def test_columns_are_not_guessed():
    write(SKY[[2, 1, 0]], names=["U_MAP", "Q_MAP", "WEIGHT"])
    assert_close(read(stokes="QU").data, SKY[1:])
    write(names=["FIRST", "SECOND", "WEIGHT"])
    assert "Name them in `columns`" in refusal(stokes="QU")
    assert_close(read('columns = [1, "second"]', stokes="QU").data, SKY[:2])
    assert "twice" in refusal("columns = [1, 1]", stokes="QU")


def test_damaged_files_are_named():
    write()
    whole, archive = Path("a.fits").read_bytes(), io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("a.fits", whole)
    cut = [whole[:size] for size in (0, 100, 2880, 4000, 5760, len(whole) - 2880)]
    for content in (*cut, gzip.compress(whole)[:-99], bz2.compress(whole), archive.getvalue()):
        Path("a.fits").write_bytes(content)
        assert "a.fits is not a whole HEALPix or CAR FITS map" in refusal()


def test_the_masked_wmap_file(real_data):
    Path("a.fits").symlink_to(real_data / "wmap7_W_IQU_n32_masked.fits")
    assert "no unit" in refusal()
    data = read('unit = "mK_CMB"', stokes="IQU").data[0]
    assert np.isnan(data).sum(axis=1).tolist() == [4686] * 3
    expected = healpy.ma(healpy.read_map("a.fits", None, dtype=float))
    assert_close(data, 1e3 * np.where(expected.mask, np.nan, expected.data))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["plain", "gzip", "partial", "cut", "cut gzip", "empty"])
def test_no_file_is_left_open(form):
    write(np.where(GAPS, healpy.UNSEEN, SKY), partial=form == "partial")
    raw = Path("a.fits").read_bytes()
    raw = gzip.compress(raw) if "gzip" in form else raw
    Path("a.fits").write_bytes(b"" if form == "empty" else raw[:-3000] if "cut" in form else raw)
    gc.collect()
    with warnings.catch_warnings(record=True, action="always") as caught:
        refusal() if form.startswith(("cut", "empty")) else read()
        gc.collect()
    assert not [str(w.message) for w in caught if w.category is ResourceWarning]
