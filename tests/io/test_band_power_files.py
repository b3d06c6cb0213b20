"""A `.dataset` against GetDist and Cobaya, and SACC files as other pipelines write them."""

from pathlib import Path

import numpy as np
import pytest
import sacc

import jaxmoments as jm
from jaxmoments.io.band_powers._bicep_keck import Dataset

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

NAMES = ["a_B", "b_E", "c_B"]
PAIRS = " ".join(f"{NAMES[i]}x{NAMES[j]}" for i, j in zip(*np.triu_indices(3), strict=True))


def dataset(lines=""):
    """Three maps in three bins, in which pair p has the value 10 p + bin."""
    np.savetxt("hat", np.c_[1:4, np.add.outer(np.arange(3), 10 * np.arange(6))])
    np.savetxt("covariance", np.eye(18))
    for number in range(3):
        np.savetxt(f"w{number + 1}", np.c_[2:8, np.outer(np.arange(6) // 2 == number, np.ones(6))])
    np.savetxt("band", np.c_[90:111, np.ones(21)])
    keys = f"map_names = {' '.join(NAMES)}\nmap_fields = B E B\nnbins = 3\ncl_lmin = 2\n"
    keys += "cl_lmax = 7\ncl_hat_file = hat\ncovmat_fiducial = covariance\nbin_window_files = w%u\n"
    keys += "".join(f"{key} = {PAIRS}\n" for key in ("cl_hat_order", "covmat_cl"))
    keys += f"bin_window_in_order = {PAIRS}\n" + "".join(f"bandpass[{n}] = band\n" for n in NAMES)
    Path("a.dataset").write_text(keys + lines)
    return Path("a.dataset").absolute()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "lines",
    [
        "maps_use = c_B a_B\n",
        "maps_use = b_E\nfields_use = B\n",
        "fields_use = B\nuse_min = 2\n",
        "fields_use = E B\nuse_max = 2\naberration_coeff = 0\nEND\nmaps_use = a_B\nany text\n",
    ],
)
def test_the_selection_is_cobayas(lines):
    base = pytest.importorskip("cobaya.likelihoods.base_classes")
    from getdist import IniFile

    theirs = object.__new__(base.CMBlikes)
    theirs.set_logger()
    theirs.map_separator = "x"
    theirs.init_params(IniFile(str(path := dataset(lines))))
    ours = jm.io.read_bicep_keck(path)
    assert (list(ours.names), ours.likelihood) == (theirs.used_map_order, theirs.like_approx)
    np.testing.assert_array_equal(np.moveaxis(ours.values, -1, 0), theirs.bandpower_matrix)


@pytest.mark.parametrize(
    "line",
    [
        "calibration_paramname = cal",
        "aberration_coeff = -0.0013",
        "bin_window_fix_cl_file = cl.dat",
        "maps_used = a_B",
    ],
)
def test_a_key_that_is_not_honoured_is_refused(line):
    with pytest.raises(jm.InputError, match=f"`{line.split()[0]}`, which cannot be applied"):
        jm.io.read_bicep_keck(dataset(line))


def test_included_files_have_getdists_precedence(monkeypatch):
    getdist = pytest.importorskip("getdist")
    monkeypatch.setenv("BANDS", "there")
    files = {
        "top": "DEFAULT(first)\nDEFAULT(second)\nINCLUDE(included)\nnbins = 1\n",
        "included": "cl_lmin = 2\nbandpass[A] = $(BANDS)/a\n",
        "first": "DEFAULT(deep)\nnbins = 3\ncl_lmin = 3\n",
        "deep": "cl_lmax = 4\n",
        "second": "cl_lmax = 5\nuse_min = 5\n",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    assert Dataset(Path("top"))._values == getdist.IniFile("top").params
    Path("included").write_text("nbins = 2\n")
    with pytest.raises(jm.InputError, match="`nbins` is given twice"):
        Dataset(Path("top"))


ELL, EDGES = np.arange(61), np.arange(20, 61, 10)
FLAT = (EDGES[:-1, None] <= ELL) * (EDGES[1:, None] > ELL) / 10


def written(name, unit="uK_CMB", kind="cl_bb", top_hat=False, covariance=True, level=1e-5, step=1):
    """Two tracers in four bins. Row k of the usual order has the variance k + 1."""
    file, window = sacc.Sacc(), sacc.BandpowerWindow(ELL, FLAT.T)
    for tracer, nu in {"a": 90.0, "b": 150.0}.items():
        file.add_tracer("NuMap", tracer, 2, [nu, nu + 1], [1, 1], ELL, ELL**0, map_unit=unit)
    points = [(pair, place) for pair in ("aa", "ab", "bb") for place in range(4)][::step]
    for pair, place in points:
        tags = {"window": window, "window_ind": place}
        tags = {"window": sacc.TopHatWindow(*EDGES[place : place + 2])} if top_hat else tags
        file.add_data_point(kind, tuple(pair), level, ell=EDGES[place] + 4.5, **tags)
    if covariance:
        file.add_covariance(np.diag(np.arange(1.0, 13)[::step]))
    file.save_fits(name, overwrite=True)
    return name


@pytest.mark.parametrize(
    "options", [{"unit": "uK"}, {"kind": "cmb_polarization_cl_bb"}, {"top_hat": True}], ids=str
)
def test_other_spellings_of_one_sacc_file(options):
    data = jm.io.read_sacc(written("a.fits", **options), unit="uK_CMB")
    np.testing.assert_array_equal(data.values, np.full((2, 2, 4), 1e-5))
    np.testing.assert_allclose(np.squeeze(data.windows)[:, :60], FLAT[:, :60])


def test_a_bare_unit_must_agree():
    for unit, message in {None: "ambiguous", "mK_CMB": "disagree"}.items():
        with pytest.raises(jm.InputError, match=message):
            jm.io.read_sacc(written("a.fits", unit="uK"), unit=unit)


def test_a_covariance_in_a_second_file_in_another_order():
    with pytest.raises(jm.InputError, match="as `covariance`"):
        jm.io.read_sacc(written("a.fits", covariance=False))
    data = jm.io.read_sacc("a.fits", covariance=written("b.fits", level=7.0, step=-1))
    np.testing.assert_allclose(data.errors[np.triu_indices(2)].ravel() ** 2, np.arange(1, 13))
    assert (data.values == 1e-5).all()


def test_values_that_may_be_d_l_need_the_statement():
    with pytest.raises(jm.InputError, match="Give `windows`"):
        jm.io.read_sacc(written("a.fits", level=0.01))
    on_c_l, on_d_l = (jm.io.read_sacc("a.fits", windows=x).windows for x in ("C_l", "D_l"))
    np.testing.assert_allclose(on_d_l, on_c_l * (ELL * (ELL + 1) / (2 * np.pi))[: on_c_l.shape[-1]])
