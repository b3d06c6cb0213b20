"""Spectra in files, saved in the many ways that people save them."""

import gzip

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given, strategies as st
from tables import FORMATS, NAMES, ROWS, C, assert_clean, read, refusal, saved, text, workbook

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

# Unsorted, and with one frequency twice.
BODY = text([], " ")
SAME = {
    "spaces": text(separator="   "),
    "tabs that align": text(separator="\t").replace("10.25\t", "10.25\t\t"),
    "bars": text(separator=" | "),
    "markdown": "|"
    + text(separator="|").replace("\n", "|\n|").replace("\n", "\n|-|-|-|\n", 1)[:-1],
    "decimal commas": text(separator=";").replace(".", ","),
    "decimal commas and spaces": text(separator=" ").replace(".", ","),
    "quoted decimal commas": text(spell=lambda x: f'"{x}"'.replace(".", ",")),
    "thousands": text(separator=";").replace(".", ",").replace("1250", "1.250"),
    "thousands and spaces": text(separator="\t").replace("1250", "1\xa0250"),
    "fortran": text(spell=lambda x: f"{x:.6E}".replace("E", "D")),
    "typeset minus": text().replace("-", "\N{MINUS SIGN}"),
    "excel's hint": "sep=;\n" + text(separator=";"),
    "title": "My nice cloud\n2024 survey, by the team\n\n" + text(separator=" "),
    "title with numbers": "Perseus cloud 2019 to 2020\n" + text(separator=" "),
    "title in a cell": '"Perseus, at 1 degree",,\n,,\n' + text(),
    "footer": text() + "\nSource: the survey\n",
    "comments": "% one\n! two\n; three\n" + text().replace("5\n", "5 # 1,2,3\n# 4,5,6\n"),
    "header in a comment": "My nice cloud\n# " + " ".join(NAMES) + "\n# all from 2024" + BODY,
    "row of units": "freq flux error\nGHz mJy uJy\n--- --- ---" + BODY,
    "row of units in brackets": "# freq flux error\n# [GHz] [mJy] [uJy]" + BODY,
    "names with spaces": "Frequency (GHz)  Flux density (mJy)  Flux error (uJy)" + BODY,
    "wrapped header": text(['"freq\n(GHz)"', '"flux\n(mJy)"', '"error\n(uJy)"']),
    "described columns": "# Column 2 = flux,\n#  units = mJy\n# Column 3: units = uJy" + BODY,
    "empty rows and columns": "\n" + text().replace("\n", ",,\n,,,,\n"),
    "margin": "," + text().replace("\n", "\n,"),
    "index": text(["", *NAMES], rows=[[i, *row] for i, row in enumerate(ROWS)]),
    "labels": text(["map", *NAMES], rows=[['"WMAP #1, K"', *row] for row in ROWS]),
    "remarks": text([*NAMES, "note"]).replace("12.5", "12.5,doubtful"),
    "another order": text(NAMES[::-1], rows=[row[::-1] for row in ROWS]),
    "joined": text(rows=ROWS[:2]) + "\ufeff" + text(rows=ROWS[2:]),
    "no last line end": text()[:-1],
    "code fence": f"```csv\n{text()}```\n",
    "listed columns": "# Columns: " + text(NAMES[::-1], " ", [row[::-1] for row in ROWS]),
    "old mac": text().replace("\n", "\r"),
    "dos": text().replace("\n", "\r\n") + "\x1a",
    **{
        encoding: text().replace("uJy", "\N{MICRO SIGN}Jy").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp1251")
    },
}


@pytest.mark.parametrize("name", SAME)
def test_text_saved_in_other_ways(name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", [*FORMATS, "xlsx"])
def test_formats_keep_their_units(kind, pack):
    content = workbook(one=[NAMES, *ROWS]) if kind == "xlsx" else saved(kind)
    assert_clean(read(pack(content)))
    assert "says mJy, but `value_unit` is Jy" in refusal(pack(content), value_unit="Jy")


@pytest.mark.parametrize("kind", FORMATS)
def test_masked_cells_and_astropy_spellings(kind):
    table = Table(rows=ROWS, names=("k", "I", "e_I"), units=("1/cm", "MJy/sr", "kJy/sr"))
    table["I"] = MaskedColumn([1, 2, 3, 4], mask=[0, 1, 0, 0], unit="MJy/sr")
    spectrum = read(saved(kind, table=table), unit="MJy/sr")
    np.testing.assert_allclose(spectrum.frequencies, C * table["k"].value, rtol=1e-14)
    np.testing.assert_array_equal(spectrum.values, [1, np.nan, 3, 4])
    np.testing.assert_allclose(spectrum.sigma, 1e-3 * table["e_I"].value, rtol=1e-14)


numbers = st.floats(1e-200, 1e200)
frequencies = st.floats(1e-200, 9e6)  # higher ones are taken for Hz


@given(
    rows=st.lists(st.tuples(frequencies, numbers | numbers.map(lambda x: -x), numbers), min_size=1),
    order=st.permutations(range(3)),
    separator=st.sampled_from([",", ";", "\t", " ", "|", ", "]),
    mark=st.sampled_from(".,"),
    exponent=st.sampled_from("eEdD"),
    above=st.sampled_from(["", "A title\n\n", "# a comment\n", "#"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1250"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_round_trip(rows, order, separator, mark, exponent, above, end, encoding, pack):
    def spell(x):
        cell = f"{x:.16e}".replace("e", exponent).replace(".", mark)
        return f'"{cell}"' if mark in separator else cell

    content = text([NAMES[i] for i in order], separator, np.array(rows)[:, order], spell)
    packed = pack((above + content).replace("\n", end).encode(encoding))
    assert_clean(read(packed, fill=[]), rows)  # a drawn number may look like a marker, such as 1e30


@pytest.mark.parametrize(
    ("name", "gigahertz"),
    [
        *[(name, 2e-3) for name in ("nu_MHz", "FREQ (MHZ)", "FreqMHz", "freq_mhz_obs", "nu/MHz")],
        *[(name, 2 * C) for name in ("k [cm^-1]", "wavenumber (cm⁻¹)", "wavenumber_cm-1")],
        *[(name, C / 2e-4) for name in ("lambda [µm]", "wavelength_microns", "Wavelength in um")],
        ("Freq M Hz", 2e-3),
        ("nu [Hz]", 2e-9),
        ("nu [THz]", 2e3),
        ("wavelength (mm)", C / 0.2),
        ("frequency", 2),
    ],
)
def test_units_of_frequency(name, gigahertz):
    assert read(f"{name},flux,err\n2,1,1\n").frequencies == pytest.approx([gigahertz], rel=1e-14)


@pytest.mark.parametrize(
    ("header", "keys", "units"),
    [
        ("flux,err", {}, ("Jy", "Jy")),
        ("flux,err", {"value_unit": "mJy"}, ("mJy", "mJy")),
        ("flux,err", {"sigma_unit": "mJy"}, ("Jy", "mJy")),
        ("S_nu (mJy),error (1 sigma)", {}, ("mJy", "mJy")),
        ("FLUX_JY,flux_mJy_err", {}, ("Jy", "mJy")),
        ("flux_m_Jy,err micro Jy", {}, ("mJy", "uJy")),
        ("fluxmJy,fluxErr", {}, ("mJy", "mJy")),
        ("I_MJy_sr,err_kJy_per_sr", {}, ("MJy/sr", "kJy/sr")),
        ("I [MJY/SR],err [KJY/SR]", {"value_unit": "MJy/sr"}, ("MJy/sr", "kJy/sr")),
        ("T_MK_CMB,err [uK]", {}, ("mK_CMB", "uK_CMB")),
        ("T [mK],err", {"value_unit": "mK_RJ"}, ("mK_RJ", "mK_RJ")),
    ],
)
def test_units_of_values_and_errors(header, keys, units):
    for unit, place in zip(units, (1, 2), strict=True):
        is_named = "_" in unit or "/" in unit
        wanted = {"unit": unit if is_named else "Jy"}
        scale = 1 if is_named else {"Jy": 1, "mJy": 1e-3, "uJy": 1e-6}[unit]
        assert read(f"nu,{header}\n2,1,1\n", **keys | wanted)[place] == pytest.approx([scale])


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        ("nu[MHz],flux,err", {"frequency_unit": "GHz"}, "says MHz, but `frequency_unit` is GHz"),
        ("nu,flux,err_Jy", {"sigma_unit": "mJy"}, "says Jy, but `sigma_unit` is mJy"),
        ("nu,T [uK],err", {"value_unit": "mK_RJ"}, "says uK, but"),
        ("nu,T_mK,err", {}, "may be mK_CMB or mK_RJ"),
        ("nu,FLUX [MJY],err", {}, "may be MJy or mJy"),
        ("Nu,Flux M Jy,Err", {}, "may be MJy or mJy"),
        ("nu,flux_mjy,err", {}, "may be MJy or mJy"),
        ("nu,flux_Jy [mJy],err", {}, "one unit"),
        ("nu,flux,err [mJy]", {}, "Give `value_unit`"),
        ("nu,flux [counts],err", {}, "'counts' is unknown"),
        ("nu,flux_Jy/beam,err", {}, "this is per beam"),
        ("nu,T_\xe6K_CMB,err", {}, "unknown"),  # the micro sign of a DOS code page
        ("nu,flux (10^-3 Jy),err", {"value_unit": "Jy"}, "Remove the key"),
        ("nu,flux [W/m2/Hz],err", {"value_unit": "Jy"}, "Remove the key"),
        ("nu,flux (%),err", {}, "Convert the column"),
        ("nu,flux,variance", {}, "not the sigma itself"),
        ("nu,log10(flux),err", {}, "not the value itself"),
        ("nu,freq_err,flux", {}, "not clear which"),
        ("wavelength,flux,err", {}, "`frequency_unit`"),
        ("nu,flux,err # all in mJy", {}, "line 1: '# all in mJy' mentions mJy"),
        ("# Units are mJy", {}, "mentions mJy"),
        ("Frequencies in MHz\nnu,flux,err", {}, "mentions MHz"),
        ("# errors in uJy\nnu,flux_mJy,err", {}, "Give `sigma_unit`"),
        ("nu,flux", {}, "line 1: 2 names, but the rows have 3"),
        ("nu,flux,err", {"sheet": 1}, "`sheet` has no meaning"),
        ("nu,flux,err", {"columns": {"value": "flix"}}, "Did you mean 'flux'"),
    ],
)
def test_an_unclear_header_is_refused(header, keys, message):
    assert message in refusal(f"{header}\n2,1,1\n", **keys)


def test_a_key_settles_an_unknown_unit():
    content = "nu,flux [mJansk],err\n2,1,1\n"
    assert "give `value_unit`" in refusal(content)
    assert read(content, value_unit="mJy").values == [1e-3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("nu;flux;err\n10;1,234;2\n", "line 2, column 2: '1,234' may have decimals or thousands"),
        ("nu;flux;err\n10;1.234;0,5\n", "line 2, column 2: '1.234' may have decimals or thousands"),
        ("nu,flux,err\n10,5,1,25,0,5\n", "line 1: 3 names, but the rows have 6"),
        ("10 <5 1\n20 1 1\n30 1 1\n", "1 upper limit"),
        ("1O 2O 1\n20 1 1\n30 1 1\n", "line 1, column 1: '1O' is not a number"),
        ("10 1\n20 1 1\n30 1 1\n", "line 1: 2 columns, where line 2 has 3"),
        ("10,1,1\n20,inf,1\n", "line 2, column 2: the value must be finite"),
        ("10,1,1\nMHz,mJy,mJy\n20,1,1\n", "line 2, column 1: 'MHz' is not a number"),
        ("map,nu,flux,err\nK,10,1,1\nTotal,10,1,1\n", "line 3: 'Total' seems to sum up"),
        ("10 1 1\n20GHz 1Jy 1Jy\n", "line 1, column 1: it needs a unit"),
        ("a,b,c,nu,S,e\na,b,x,10,low,1\na,b,x,20,1,1\n", "line 2, column 5: 'low' is not"),
        ("10,,1\n20,,1\n", "not clear which are which"),
        ("|nu |flux|err|\n 10 125  1 1\n", "line 2: the cells do not lie where"),
    ],
)
def test_an_unclear_row_is_named(content, message):
    assert message in refusal(content)


@pytest.mark.parametrize(
    ("row", "reason", "values"),
    [
        ("20,1,", "it has no error", [1, np.nan]),
        ("20,1,0", "it has no positive error", [1, np.nan]),
        ("20,>1,1", "it is a lower limit", [1, np.nan]),
        (",1,1", "it has no positive frequency", [1]),
    ],
)
def test_a_row_of_no_use_is_left_out_aloud(row, reason, values):
    with pytest.warns(UserWarning, match=f"Left out: sky, line 2: {reason}"):
        np.testing.assert_array_equal(read(f"10,1,1\n{row}\n").values, values)


def test_gaps_and_rare_numbers():
    spectrum = read("10;;\n20;NaN;1\n30;1,234;0,5\n40;n/a;--\n")
    np.testing.assert_array_equal(spectrum.values, [np.nan, np.nan, 1.234, np.nan])
    assert read("10 0.1234-101 1\n").values == [0.1234e-101]
    ipac = "|nu  |flux |err |\n|real|real |real|\n|    |     |    |\n|null|-99  |null|\n"
    found = read(ipac + " 10   -99.0 1    \n 20         1    \n 30   5     1\n").values
    np.testing.assert_array_equal(found, [np.nan, np.nan, 5])
