"""What a table says about itself is used, or the table is refused.

Unless a case says otherwise, its table holds 2 Jy (nu / GHz)^-0.5 with errors of 5%.
"""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from runs import COMPONENT
from tables import C, read, refusal, saved, workbook

import jaxmoments as jm
from jaxmoments.cli.run_files._run import Run
from jaxmoments.io.tables import read_template

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

TRUTH = np.array([[1, 4, 16], [2, 1, 0.5], [0.1, 0.05, 0.025]])
BODY = "\n1,2,0.1\n4,1,0.05\n16,0.5,0.025\n"
FIRST = {"frequency": 1, "value": 2, "sigma": 3}


def in_jansky(content, **keys):
    Path("sky").write_bytes(content.encode() if isinstance(content, str) else content)
    channels, data, sigma = jm.io.read_spectrum("sky", "Jy", **keys)
    return np.array([channels.frequencies, data, sigma])


def assert_true(content, **keys):
    np.testing.assert_allclose(in_jansky(content, **keys), TRUTH, rtol=1e-12)


def filled(header, row, nu=1, flux=1, error=None):
    """A row for each point, with the three numbers multiplied by these factors."""
    scaled = TRUTH.T * [nu, flux, error or flux]
    return "\n".join([header, *(row.format(*(f"{x:.14g}" for x in r)) for r in scaled)]) + "\n"


def flagged(name, usual, last, above=""):
    rows = "".join(f"{row},{usual}\n" for row in BODY.split())
    return f"{above}freq,flux,err,{name}\n{rows}64,0.6,0.2,{last}\n"


RULE = "-" * 72 + "\n"
BYTES = (
    "Byte-by-byte Description of file: sky\n"
    f"{RULE}   Bytes Format Units   Label   Explanations\n{RULE}"
    "   1-  6 A6     ---     Tel     Telescope\n"
    "   8- 12 I5     MHz     Obs     Frequency of the observation\n"
    "      14 A1     ---   l_Tot     Limit flag on Tot\n"
    "  15- 20 F6.1   mJy     Tot     ?=-1 Flux density\n"
    "  22- 26 F5.1   mJy   e_Tot     ? Uncertainty in Tot\n"
    "  28- 29 I2     ---   r_Tot     Reference (1)\n"
    f"{RULE}"
)
CDS_ROWS = (
    "VLA D   1000  2000.0 100.0  1\nGBT     4000  1000.0  50.0  2\n       16000   500.0  25.0  3\n"
)
CDS = f"Title: A cloud\n{'=' * 72}\n{BYTES}Note (1): 1 = this work\n{RULE}{CDS_ROWS}"


@pytest.mark.parametrize(
    "content",
    [
        CDS,
        CDS + RULE,
        CDS.replace("\n", "\r\n") + "\r\n",
        CDS.replace("mJy   e_", "Jy    e_")
        .replace("100.0", "  0.1")
        .replace(" 50.0", " 0.05")
        .replace(" 25.0", "0.025"),
        "".join(f"#{line}\n" for line in BYTES.splitlines()) + CDS_ROWS,
    ],
    ids=range(5),
)
def test_a_byte_by_byte_description(content):
    assert_true(content)


def test_a_table_as_astropy_writes_it_for_a_journal():
    table = Table(list(TRUTH * 1e3), names=("Freq", "S", "e_S"), units=("MHz", "mJy", "mJy"))
    assert_true(saved("ascii.mrt", table=table))
    assert_true(saved("ascii.mrt", table=table).replace(b"\n 1000.0", b"\n1000.0"))


def test_a_description_in_a_readme():
    Path("ReadMe").write_text(BYTES.replace("sky", "other").replace("MHz", "kHz") + BYTES + "(End)")
    assert_true(CDS_ROWS)
    assert "is the ReadMe" in refusal(Path("ReadMe").read_text())


def test_gaps_limits_and_faults_in_a_described_table():
    assert np.isnan(in_jansky(CDS + "       64000    -1.0        4\n")[1, 3])
    assert "1 upper limit" in refusal(CDS + "       64000 < 600.0        4\n", limit_significance=3)
    assert "do not lie where" in refusal(CDS + "      640000    600.0 1\n")
    assert "Convert the column" in refusal(
        CDS.replace("mJy     Tot", "[Jy]    Tot"), columns={"value": "Tot"}
    )
    two = CDS.replace("Uncertainty in", "The 2{sigma} uncertainty in")
    assert "Give `error_significance`" in refusal(two)
    np.testing.assert_allclose(in_jansky(two, error_significance=2)[2], TRUTH[2] / 2)


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("freq_MHz,flux,flux_err,unit", "{},{},{},mJy", {}),
        ("freq_MHz,flux,Units,err", "{},{},milliJy,{}", {}),
        ("units,freq_MHz,flux,err", "mJy,{},{},{}", {}),
        ("freq_MHz,flux,err,ref,unit", "{},{},{},7,mJy", {}),
        ("freq_MHz,flux,err,Einheit", "{},{},{},mJy", {}),
        ("freq,flux,err,flux_unit,freq_unit", "{},{},{},mJy,MHz", {}),
        ("freq,unit,flux,unit,err,unit", "{},MHz,{},mJy,{},mJy", {}),
        ("nu,x_nu,S,x_S,e_S", "{},MHz,{},mJy,{}", {}),
        ("freq_MHz,flux_mJy,err,bw,bw_unit", "{},{},{},5,kHz", {}),
        ("freq flux err", "{} MHz {} mJy {} mJy", {}),
        ("", "{} MHz {} mJy {}", {}),
        ("", "{} MHz {} +/- {} mJy", {}),
        ("freq flux err", "{}MHz {}mJy {}mJy", {}),
        ("freq,flux,err", "{} MHz,{} mJy,{} mJy", {}),
        ("freq, flux, err", "{} MHz, {} mJy, {} mJy", {}),
        ("freq\tflux density\terr", "{} MHz\t{} mJy\t{}", {}),
        ("freq | flux | err", "{} MHz | {} mJy | {} mJy", {}),
        ("freq_megahertz,flux (millijanskys),err", "{},{},{}", {}),
    ],
)
def test_units_outside_the_header(header, row, keys):
    assert_true(filled(header, row, 1e3, 1e3), **keys)


def test_each_row_in_its_own_unit():
    rows = [
        ["1000 MHz", 2000, 100, "mJy"],
        ["4 GHz", 1, 0.05, "Jy"],
        [f"{C / 16} cm", 5e5, 25e3, "uJy"],
    ]
    assert_true("nu,flux,err,unit\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    assert_true(workbook(sky=[["nu", "flux", "err", "unit"], *rows]))
    assert_true("1000 MHz 2000 mJy 0.1 Jy\n4 GHz 1 Jy 50 mJy\n16 GHz 500 mJy 25 mJy\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("nu,flux,err,unit\n1,2,1,mJy\n4,1,1,\n", "line 3, column 2: it needs a unit"),
        ("nu,flux,err,unit\n1,2,1,Jy\n4,1,1,K_RJ\n", "line 3, column 2: it needs Jy"),
        ("nu,flux,err,unit\n1,2,1,mag\n4,1,1,mag\n", "'mag' is unknown"),
        ("nu,flux,err,unit\n1,2,1,mJy/beam\n", "this is per beam"),
        ("nu,flux_Jy,err,unit\n1,2,1,mJy\n", "one unit"),
        ("1 2 1 W/m2\n", "Convert the column"),
        ("nu,flux,unit,err\n1,2,W/m2,1\n", "Convert the column"),
        ("# fluxes in W/m2/Hz\nnu_GHz,flux,err" + BODY, "mentions W/m2"),
        ("# all in AB magnitudes" + BODY, "mentions AB mag"),
        ("# in mJy/beam\nnu,flux,err" + BODY, "mentions mJy/beam"),
        ("# in units of 10^-3 Jy\nnu,flux,err" + BODY, "Give `value_unit`"),
        ("# frequencies in megahertz" + BODY, "mentions megahertz"),
        ("\\unit = 'mJy'\n|nu|flux|err|\n 1  2    1\n", "mentions mJy"),
        ("nu,T_b,err" + BODY, "names a temperature"),
        ("nu,temperature,err" + BODY, "names a temperature"),
    ],
)
def test_units_that_cannot_be_used(content, message):
    assert message in refusal(content)


def test_what_the_headers_of_ecsv_and_fits_say():
    def table(**keys):
        return Table(list(TRUTH), names=("nu", "flux", "err"), **keys)

    assert "mentions mJy" in refusal(saved("ascii.ecsv", table=table(meta={"unit": "mJy"})))
    assert "mentions mJy" in refusal(saved("fits", table=table(meta={"BUNIT": "mJy"})))
    described = table(descriptions=["in MHz", "", ""])
    assert "mentions MHz" in refusal(saved("ascii.ecsv", table=described))
    described = table(descriptions=["", "", "5 sigma error"])
    assert "Give `error_significance`" in refusal(saved("ascii.ecsv", table=described))
    with_null = saved("fits", table=table(meta={"XNULL2": 1})).replace(b"XNULL2", b"TNULL2")
    np.testing.assert_array_equal(read(with_null).values, [2, np.nan, 0.5])


@pytest.mark.parametrize(
    "name", "wl WL wl_eff lam lamb wav wlen wvl Wellenlänge λ lambda_obs w wn".split()
)
def test_a_wavelength_needs_its_unit(name):
    content = f"{name},flux,err\n" + "".join(f"{1e4 * C / n},{s},{e}\n" for n, s, e in TRUTH.T)
    assert "`frequency_unit`" in refusal(content)
    assert "`frequency_unit`" in refusal(content, columns=FIRST)
    assert_true(content, frequency_unit="um")


@pytest.mark.parametrize(
    "notes", ["# Column 1: wavelength", "# 1 wavelength\n# 2 flux\n# 3 error", "# By wavelength"]
)
def test_a_wavelength_in_the_notes(notes):
    assert "`frequency_unit`" in refusal(notes + BODY)


@pytest.mark.parametrize(
    "name",
    "Ref Refs. reference bibcode r_Flux beam FWHM beam_size theta bandwidth year Epoch MJD N Nobs z"
    " flag Source quality upper_limit model beam_err freq_err nu_err aperture Survey ID"
    " S/N".split(),
)
def test_another_column_is_not_the_error(name):
    assert "Give `columns`" in refusal(f"Frequency,Flux,{name}{BODY}")
    assert "Give `columns`" in refusal(f"# Frequency Flux {name}{BODY.replace(',', ' ')}")
    assert_true(f"Frequency,Flux,{name}{BODY}", columns={"sigma": 3}, upper_limits=[])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("epoch,flux,err", "no column is named as the frequency"),
        ("nu,beam,err", "no column is named as the value"),
        ("nu,flux_limit,rms", "no column is named as the value"),
        ("# Column 3 = reference number", "no column is named as the errors"),
        *[
            (f"nu,{n},err", "Convert the column")
            for n in "mag Vmag m_AB magnitude MAG_AUTO".split()
        ],
        ("nu,flux,mag_err", "Convert the column"),
        *[(f"nu,{n},err", "Convert the column") for n in "nuFnu F_lambda flux_cgs logS".split()],
        ("logfreq,flux,err", "not the frequency itself"),
        ("freq_keV,flux,err", "'keV' is unknown"),
    ],
)
def test_a_name_holds_against_a_position(header, message):
    assert message in refusal(header + BODY)


@pytest.mark.parametrize(
    "header",
    [
        *"x,y,dy col1,col2,col3 nu,F_nu,sigma_nu nu,S,dS nu,delta_I,sigma nu,flux,±".split(),
        *"Frequenz,Fluss,Fehler nu,model,err nu,Perseus_Jy,err nu,aperture_flux,map_rms".split(),
        *"nu,S,delta_S nu,flux,statistical_error nu,dT_Jy,err".split(),
        *"nu,flux,rms_per_beam".split(),
        "# My nice cloud",
        "# errors from the Table 3 rms column",
        "# Multi-wavelength data, with no upper limits",
        "# sources above 5 sigma; errors are 1 sigma\nnu,flux,err",
    ],
)
def test_plain_names_give_no_message(header):
    assert_true(header + BODY)


@pytest.mark.parametrize(
    "header", ["nu,flux,foo", "band,flux,err", "nu,Perseus,err", "nu,flux,cal"]
)
def test_an_unknown_name_takes_no_role(header):
    assert "Give `columns`" in refusal(header + BODY)
    assert_true(header + BODY, columns=FIRST)


@pytest.mark.parametrize(
    "pair",
    "err,rms eflux,rms stat,err err,sys err,cal dF,noise +/-,rms errp,err".split(),
)
def test_of_two_errors_neither_is_taken(pair):
    content = filled(f"nu,flux,{pair}", "{},{},{},7")
    assert "may each be the sigma" in refusal(content)
    assert_true(content, columns={"sigma": pair.split(",")[0]})


@pytest.mark.parametrize(
    "others", ["beam,beam_err", "mag,e_mag", "wl,bw_MHz", "foo,foo_err", "target_size,system"]
)
def test_the_columns_of_other_quantities_are_passed_over(others):
    assert_true(filled(f"{others},nu,flux,err", "7,8,{},{},{}"))
    assert "named as the errors" in refusal(filled(f"{others},nu,flux", "7,8,{},{}"))


@pytest.mark.parametrize(
    "name",
    [
        *"err_3sigma 3sigma 3sig err3sig 3-sigma 3σ three_sigma 3*rms 3xRMS".split(),  # noqa: RUF001
        *["error (3 sigma)", "3 sigma error [Jy]", "unc [3σ]", "ERR_3SIGMA_JY"],  # noqa: RUF001
    ],
)
def test_an_error_of_three_sigma(name):
    assert_true(filled(f"nu,flux,{name}", "{},{},{}", error=3))


def test_other_statements_of_significance():
    assert_true(filled("nu,flux,err_2.5sigma", "{},{},{}", error=2.5))
    assert_true(f"nu,flux2,flux2_sigma{BODY}")
    assert_true(f"# errors were 3 sigma\nnu,flux,error_1sigma{BODY}")
    for name in ("err_95", "e_3s", "rms*3", "flux_err_3sd", "sigma^2"):
        content = filled(f"nu,flux,{name}", "{},{},{}", error=3)
        assert "`error_significance`" in refusal(content)
        assert_true(content, error_significance=3)
    assert "`error_significance`" in refusal(f"nu,flux,err_2sigma{BODY}", error_significance=3)


@pytest.mark.parametrize(
    "case",
    [
        ("upper_limit", "False", "True"),
        ("UL", 0, 1),
        ("is_ul", "no", "yes"),
        ("uplim", "F", "T"),
        ("isUpperLimit", "", "x"),
        ("l_flux", "", "<"),
        ("lim", "=", "<"),
        ("censored", 0, -1),
        ("flux_limit", -999, 0.6),
        ("non_detection", 0.0, 1.0),
        ("detected", "True", "False"),
        ("det", 1, 0),
        ("flag", "D", "U"),
        ("type", "detection", "limit"),
        ("sign", "", "<"),
        ("uplims", 0, 1),
        ("foo", "", "upper"),
        ("ref", "A", "not detected"),
    ],
    ids=str,
)
def test_a_limit_is_marked(case):
    content = flagged(*case)
    assert "Use `read_photometry`" in refusal(content)
    assert jm.io.read_photometry("sky", "Jy").upper_limits.tolist() == [False] * 3 + [True]
    assert_true(content[: content.index("64,")])


@pytest.mark.parametrize(
    "content",
    [
        flagged("comment", "confusion limited", "limit (3 sigma)"),
        flagged("notes", "fine", "3 sigma upper limit"),
        flagged("flag", 0, 2, "# flag: 0 = good, 2 = upper limit\n"),
        flagged("flag", 1, 0, "# 1: detection; 0: upper limit\n"),
        flagged("note", "a", "b", "# (b) marks a 3 sigma limit\n"),
        f"{BODY}64,0.6,0.2 # upper limit\n",
        f"# The last point is an upper limit{BODY}64,0.6,0.2\n",
    ],
    ids=range(7),
)
def test_a_limit_in_prose_is_asked_about(content):
    assert "`upper_limits`" in refusal(content)
    assert read(content, upper_limits=[]).values[-1] == 0.6
    table = jm.io.read_photometry("sky", "Jy", upper_limits=[64])
    assert table.upper_limits.tolist() == [False] * 3 + [True]


@pytest.mark.parametrize("row", ["64 <0.6 0.2", "64 < 0.6 0.2"])
@pytest.mark.parametrize("header", ["", "freq flux err"])
def test_a_limit_without_a_column(header, row):
    assert "1 upper limit" in refusal(f"{header}{BODY.replace(',', ' ')}{row}\n")


@pytest.mark.parametrize("kind", ["ascii.ecsv", "ascii.ipac", "fits"])
def test_a_limit_in_a_logical_column(kind):
    table = Table([*TRUTH, [False, True, False]], names=("nu", "flux", "err", "upper_limit"))
    assert "1 upper limit" in refusal(saved(kind, table=table))


def test_what_is_no_limit():
    for case in [("size", 5, "<3"), ("det", 0, 2), ("flux_limit", 0.01, 0.02), ("flag", 1, 1)]:
        assert read(flagged(*case)).values[-1] == 0.6
    assert_true(filled("nu,flux,err,l_size,size", "{},{},{},<,5"))


def test_a_column_of_flags_is_used_if_it_is_named():
    with pytest.warns(UserWarning, match="'flag' is unused"):
        read(flagged("flag", 0, 2))
    table = jm.io.read_photometry("sky", "Jy", columns={"limit": "flag"})
    assert table.upper_limits.tolist() == [False] * 3 + [True]
    assert "upper or lower limits" in refusal(flagged("limit", 1, -1))


def test_a_run_may_exclude_a_limit():
    Path("sky").write_text(flagged("ul", 0, 1))
    Path("run.toml").write_text('[data]\nunit = "Jy"\ntable = "sky"\nexclude = [64]\n' + COMPONENT)
    np.testing.assert_allclose(Run(Path("run.toml")).arguments().data, TRUTH[1])


@pytest.mark.parametrize(
    "content",
    [
        "1.00\t2\t0.1\t# A\n4\t\t1\t0.05\t# B\n16.0\t0.5\t0.025\t# C\n",
        "1.00\t2\t0.1\t\n4\t\t1\t0.05\t\n16.0\t0.5\t0.025\t\n",
        "1.00\t2\t\t0.1\n4\t\t1.00\t0.05\n16.0\t0.5\t\t0.025\n",
        "nu\t\tflux\terr\n1.00\t2\t\t0.1\n4\t\t1\t0.05\n16.0\t0.5\t\t0.025\n",
        "frequency\tflux\terr\n1\t\t2\t0.1\n4\t\t1\t0.05\n16\t\t0.5\t0.025\n",
        "nu\tflux\terr\tnote\n1\t2\t0.1\tan old map\n4\t\t1\t0.05\n\t16\t0.5\t0.025\n",
    ],
    ids=range(6),
)
def test_tabs_that_align(content):
    assert_true(content)
    assert_true(content, columns=FIRST)


def test_tabs_around_empty_cells():
    found = read("nu\tflux\terr\tmodel\n1\t2\t0.1\t\n4\t\t0.05\t1\n")
    np.testing.assert_array_equal(found[1:3], [[2, np.nan], [0.1, 0.05]])
    unclear = "1\t2\t0.1\t\n4\t\t1\t0.05\t\n16\t\t0.025\t\n"
    assert "tabs in a row may" in refusal(unclear, columns=FIRST)


@pytest.mark.parametrize(
    "cells",
    "-999,0.1 -99,1 -9999,1 -99.99,0.1 -9.99,0.1 -9.99e2,1 999,999 99.99,99.99"
    " 9999,0.1 -32768,1 1e20,1 -1e30,1 -1.6375e30,1".split(),
)
def test_a_stand_in_is_asked_about(cells):
    content, fill = f"nu,flux,err{BODY}64,{cells}\n", float(cells.split(",")[0])
    assert f"line 5, column 2: {fill:g} may stand for a missing value" in refusal(content)
    np.testing.assert_array_equal(read(content, fill=fill).values, [*TRUTH[1], np.nan])
    assert read(content, fill=[]).values[-1] == fill


@pytest.mark.parametrize("cells", ["-999,-999", "-1,-1", "-9,0", "-999,"])
def test_a_stand_in_without_an_error_is_left_out_anyway(cells):
    with pytest.warns(UserWarning, match="line 5: it has no .*error"):
        assert np.isnan(read(f"nu,flux,err{BODY}64,{cells}\n").values[-1])


@pytest.mark.parametrize(
    "note", ["missing = -5", "-5 means no data", "Missing values are set to -5.0"]
)
def test_a_stand_in_that_a_comment_names(note):
    assert "Give `fill = -5`" in refusal(f"# {note}{BODY}64,-5,1\n")
    assert_true(f"# {note}{BODY}")


def test_measurements_that_look_like_stand_ins():
    assert read("1,400,20\n4,999,50\n").values[-1] == 999
    assert read("30,-120,9\n44,-99,8\n70,-60,7\n").values[1] == -99
    assert read("30,-1200,9\n44,-999,8\n70,-600,7\n").values[1] == -999


def test_points_that_may_mark_thousands():
    assert "decimals or thousands" in refusal("nu;flux;err\n1;2.000;100\n16;500;25\n")
    assert read("nu,flux,err\n1,2.000,100\n16,500,25\n").values[0] == 2


def template(content, unit=None):
    Path("ame").write_text(content)
    return read_template(Path("ame"), unit)


@pytest.mark.parametrize(
    ("header", "row", "unit"),
    [
        ("emissivity freq_MHz", "{1} {0}", None),
        ("", "{} MHz {} mK_RJ", "mK_RJ"),
        ("nu_MHz,dI,unit", "{},{},Jy/sr", "Jy/sr"),
        ("nu_MHz,T", "{},{}", None),
    ],
)
def test_a_template_is_read_as_it_says(header, row, unit):
    nu, values, found = template(filled(header, row, nu=1e3))
    np.testing.assert_allclose([nu, values], TRUTH[:2])
    assert found == unit


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("wl,flux", "wavelengths"),
        ("nu,log_j", "not the value itself"),
        ("nu,mag", "not the value itself"),
        ("nu,nuInu", "not per hertz"),
        ("nu,err", "not clear which"),
        ("nu,T_RJ", "Give `unit`"),
        ("# in K_RJ", "Give `unit`"),
        ("0.5,-999", "line 1, column 2: -999 may stand"),
    ],
)
def test_an_unclear_template_is_refused(header, message):
    with pytest.raises(jm.InputError, match=message):
        template(filled(header, "{},{}"))


def test_the_unit_of_a_template_settles_a_doubt():
    assert template(filled("nu,T_RJ", "{},{}"), "K_RJ")[2] == "K_RJ"
    with pytest.raises(jm.InputError, match="says Jy/sr, but `unit` is K_RJ"):
        template(filled("nu,I [Jy/sr]", "{},{}"), "K_RJ")


def band(header, row, **keys):
    nu = np.linspace(20, 40, 41)
    rows = zip(1e3 * nu, np.exp(-(((nu - 30) / 3) ** 2)), strict=True)
    Path("band").write_text("\n".join([header, *(row.format(*pair) for pair in rows), ""]))
    return jm.io.read_bandpass("band", response="intensity", **keys)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{} MHz {}"),
        ("freq,response", "{} MHz,{}"),
        ("freq,unit,response", "{},MHz,{}"),
        ("freq_MHz,trans_err,trans,bw_MHz", "{},0.1,{},5"),
        ("freq_MHz\tT\n19000\t\t0\t# start", "{}\t{}\t# measured"),
    ],
)
def test_a_band_is_read_as_it_says(header, row):
    assert band(header, row).frequency == pytest.approx(30)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("wl,response", "{},{}", "`frequency_unit`"),
        ("response,lam", "{1},{0}", "`frequency_unit`"),
        ("index,response", "{},{}", "not clear which"),
        ("nu_MHz,T,trans_err", "{},{},0.1", "not clear which"),
        ("nu_MHz,log_response", "{},{}", "not the transmission itself"),
        ("nu_MHz,absorption", "{},{}", "not the transmission itself"),
        ("", "{} MHz {} dB", "not clear which"),
        ("nu_MHz,response\n19000,-999", "{},{}", "line 2, column 2: -999 may stand"),
    ],
)
def test_an_unclear_band_is_refused(header, row, message):
    with pytest.raises(jm.InputError, match=message):
        band(header, row)
