"""Photometry from archives and papers, with limits, rows of no use, and several sources.

The tables are made up. Unless a case says otherwise, each holds 2 Jy (nu / GHz)^-0.5 at 1, 4 and
16 GHz with errors of 5%, and may have a 3 sigma limit of 0.6 Jy at 64 GHz.
"""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from hypothesis import given, strategies as st
from scipy import constants, stats
from tables import saved, workbook

import jaxmoments as jm
from jaxmoments.cli.run_files._run import Run
from jaxmoments.io.runs import Data
from jaxmoments.io.spectra import spectrum_in_file
from jaxmoments.io.tables import read_template

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

TRUTH = np.array([[1, 4, 16, 64], [2, 1, 0.5, 0.6], [0.1, 0.05, 0.025, 0.2], [0, 0, 0, 1]])
BODY = "1,2,0.1\n4,1,0.05\n16,0.5,0.025\n"
PM, SIGMA, TIMES = "\u00b1", "\u03c3", "\u00d7"


def read(content, unit="Jy", **keys):
    Path("sky").write_bytes(content.encode() if isinstance(content, str) else content)
    return jm.io.read_photometry("sky", unit, **keys)


def numbers(table):
    found = np.array([table.channels.frequencies, table.data, table.sigma, table.upper_limits])
    return found[:, np.argsort(found[0], kind="stable")]


def assert_true(content, rows=4, **keys):
    table = read(content, **keys)
    np.testing.assert_allclose(numbers(table), TRUTH[:, :rows], rtol=1e-12)
    return table


def refusal(content, **keys):
    with pytest.raises(jm.InputError) as error:
        read(content, **keys)
    return str(error.value)


def reasons(table):
    return [row.reason for row in table.left_out]


NED_START = "No.|Observed Passband|Photometry Measurement|Uncertainty|Units|Frequency|"
NED_END = "|NED Units|Refcode|Significance|Published frequency|Frequency Mode|Qualifiers|Comments\n"
BROAD = '| Broad-band measurement|r=8.25" aperture #2|From new raw data; recalibrated, twice\n'
OLD_NED = (
    "Photometric Data for A CLOUD\n\n"
    f"{NED_START}NED Photometry Measurement|NED Uncertainty{NED_END}"
    f"1|2-10 keV ||<3.0E-15|erg/s/cm^2^|1.45E+18||<2.07E-10|Jy|2001A|3 sigma|6 keV{BROAD}"
    f"2|64 GHz ||<600 |milliJy|6.40E+10||<6.00E-01|Jy|2002A|3 sigma|64 GHz{BROAD}"
    "3|NH3| 0.2|+/-0.02|Jy km/s|2.37E+10| 1.58E+04|+/-1.58E+03|Jy-Hz|2003A|uncertainty|23.7 GHz|"
    "Line measurement; flux integrated over line||\n"
    "4|H2O| 9|+/-1|Jy|2.22E+10| 9.00E+00|+/-1.00E+00|Jy|2003A||22 GHz|Line measurement||\n"
    f"5|16 GHz | 500 |+/-50 |milliJy|1.60E+10| 5.00E-01|+/-5.00E-02|Jy|2004A|2 sigma|16 GHz{BROAD}"
    f"6|9 GHz | 0.7 ||Jy|9.00E+09| 7.00E-01||Jy|2005A|no uncertainty reported|9 GHz{BROAD}"
    f"7|8 GHz ||>0.1|Jy|8.00E+09||>1.00E-01|Jy|2005A|3 sigma|8 GHz{BROAD}"
    f"8|4 GHz | 1.0 |+/-5 %|Jy|4.00E+09| 1.00E+00|+/-5.00E-02|Jy|2006A|uncertainty|4 GHz{BROAD}"
    f"9|1 GHz | 2.0 |+/-0.1|Jy|1.00E+09| 2.00E+00|+/-1.00E-01|Jy|2006A|rms noise|1 GHz{BROAD}"
)
NED = (
    f"{NED_START}Flux Density|Upper limit of uncertainty|Lower limit of uncertainty|Upper limit of "
    f"Flux Density|Lower limit of Flux Density|NED Uncertainty{NED_END}"
    f"1|64 GHz||<600|milliJy|6.40E+10||||6.00E-01||<6.00E-01|Jy|2002A|3 sigma|64 GHz{BROAD}"
    f"2|16 GHz|500|+/-25|milliJy|1.60E+10|5.00E-01|2.50E-02|2.50E-02|||+/-0.025|Jy|2004A||{BROAD}"
    f"3|8 GHz||>0.1|Jy|8.00E+09|||||1.00E-01|>1.00E-01|Jy|2005A|3 sigma|8 GHz{BROAD}"
    f"4|4 GHz|1|+0.06/-0.04|Jy|4.00E+09|1.00E+00|6.00E-02|4.00E-02||||Jy|2006A|1 sigma|{BROAD}"
    f"5|1 GHz|2|+/-0.1|Jy|1.00E+09|2.00E+00|1.00E-01|1.00E-01|||+/-1.00E-01|Jy|2006A||{BROAD}"
)


def votable(fields, rows):
    head = "".join(
        f'<FIELD ID="c{n}" name="{name}" '
        + (
            'datatype="char" arraysize="*"/>'
            if unit is None
            else f'datatype="double" unit="{unit}"/>'
        )
        for n, (name, unit) in enumerate(fields)
    )
    body = "".join(f"<TR><TD>{'</TD><TD>'.join(row)}</TD></TR>\n" for row in rows)
    return (
        f'<?xml version="1.0"?>\n<VOTABLE version="1.1"><RESOURCE><TABLE>{head}<DATA><TABLEDATA>\n'
        f"{body}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>\n"
    )


def ned_as(kind, text):
    rows = [line.split("|") for line in text.splitlines() if "|" in line]
    if kind == "xlsx":
        return workbook(sky=rows)
    if kind == "votable":
        fields = [(n, "Hz" if n == "Frequency" else None) for n in rows[0]]
        return votable(fields, [[cell.replace("<", "&lt;") for cell in row] for row in rows[1:]])
    csv.writer(file := io.StringIO(), delimiter=kind).writerows(rows)
    return text if kind == "|" else file.getvalue()


@pytest.mark.parametrize("kind", ["|", ",", "\t", ";", "xlsx", "votable"])
def test_ned(kind):
    old = assert_true(ned_as(kind, OLD_NED))
    expected = ["past the limit", "of a line", "of a line", "no error", "lower limit"]
    assert all(one in other for one, other in zip(expected, reasons(old), strict=True))
    assert (old.instruments, old.sources) == (("2002A", "2004A", "2006A", "2006A"), None)
    new = assert_true(ned_as(kind, NED))
    assert reasons(new) == ["it is a lower limit"]
    assert "their mean" in new.notes[0]


def test_the_newest_layout_of_ned():
    fields = [("Measurement", ""), ("Unit", None), ("Frequency (Hz)", "Hz")]
    fields += [(n, "Jy") for n in ("Flux Density", "FD Unc High", "FD Unc Low", "FD Upper Limit")]
    fields += [("Flux", "Jy\u2022Hz"), ("Telescope", None), ("Frequency", ""), ("Reference", None)]
    rows = [
        "2000,mJy,1e9,2,0.1,0.1,,2e9,VLA,30,A",
        "1000,mJy,4e9,1,0.05,0.05,,4e9,VLA,4,A",
        "500,mJy,16e9,0.5,0.025,0.025,,8e9,,16,B",
        "3,Jy km/s,23e9,,,,,2e5,GBT,23,B",
        ",mJy,64e9,,,,0.6,,GBT,64,C",
    ]
    table = assert_true(votable(fields, [r.split(",") for r in rows]), limit_significance=3)
    assert table.instruments == ("VLA", "VLA", "B", "GBT")
    assert "line" in table.left_out[0].reason


def test_ned_says_microns_for_hertz_and_lower_for_a_faint_magnitude():
    names = "Uncertainty,Units,Frequency,Flux Density,Upper limit of Flux Density"
    names += ",Lower limit of Flux Density,NED Uncertainty,NED Units,Significance"
    rows = [
        "+/-100,mJy,1.00E+09,2,,,+/-0.1,Jy,uncertainty",
        "+/-50,mJy,4.00E+09,1,,,+/-0.05,Jy,uncertainty",
        "+/-25,mJy,1.60E+10,0.5,,,+/-0.025,Jy,uncertainty",
        "&gt;9.5,mag,6.40E+10,,,0.6,&lt;0.6,Jy,3 sigma",
    ]
    fields = [(name, "um" if name == "Frequency" else None) for name in names.split(",")]
    assert_true(content := votable(fields, [row.split(",") for row in rows]))
    assert_true(content.replace("&lt;0.6", ""))


def test_what_astropy_saves_of_ned():
    rows = [line.split("|") for line in NED.splitlines() if "|" in line]
    Table(np.array(rows[1:], object), names=rows[0]).write("ned.ecsv")
    assert_true(Path("ned.ecsv").read_text())


def test_headers_as_journals_have_them():
    assert_true(
        r"""\begin{tabular}{rrr} $\nu$ & $f_\nu$ & $L_\nu$ \\ (GHz) & (Jy) & (erg\,\psec) \\
        1 & $2\pm0.1$ & 8 \\ 4 & $1\pm0.05$ & 4 \\ 16 & $0.5\pm0.025$ & 2 \\
        64 & $<0.6$ & $<2$ \\ \end{tabular}""",
        limit_significance=3,
    )
    coded = "".join(
        f"{nu},{flux},{error},{'L' * int(is_it)}\n"
        for nu, flux, error, is_it in np.transpose(TRUTH)
    )
    assert_true(f"# L = a limit\nnu,flux,err,Limit\n{coded}")
    wide = "Position,S_1GHz,e_S_1GHz,S_5GHz,e_S_5GHz\nHC 1,2,1,2,1\nHC 2,3,1,3,1\n"
    assert read(wide).sources == ("HC 1", "HC 2")


def test_ned_that_is_damaged():
    assert "not clear which" in refusal(NED, columns={"limit": 1})
    assert "cut short" in refusal(OLD_NED[:-130])
    assert "line 13: 1 columns" in refusal(OLD_NED + OLD_NED)


VIZIER = [
    "_RAJ2000,_DEJ2000,_tabname,_ID,sed_freq,sed_flux,sed_eflux,sed_filter",
    "10.1,+20.2,I/1/a,recno=1,1,2.0,0.1,:=1GHz",
    "10.1,+20.2,I/2/b,recno=7,1,2.0,0.11,:=1GHz",
    "10.1,+20.2,I/2/b,recno=7,4,1.0,50.e-3,VLA:C",
    "10.1,+20.2,I/3/c,recno=2,9,0.667,,:=9GHz",
    "10.1,+20.2,I/3/c,recno=2,10,0.63,0,:=10GHz",
    "10.1,+20.2,I/1/a,recno=1,16.000e+0,500.e-3,0.025,VLA:Ku",
]
VIZIER_UNITS = ["deg", "deg", None, None, "GHz", "Jy", "Jy", None]


def vizier_text(separator):
    units = ",".join(unit or " " for unit in VIZIER_UNITS)
    rows = "\n".join([VIZIER[0], units, ",".join(["-----"] * 8), *VIZIER[1:]])
    notes = "#\n# VizieR\n#Column\tsed_freq\t(E10.3)\tFrequency\t[ucd=em.freq]\n\n"
    return notes + rows.replace(",", separator) + "\n\n"


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(VIZIER) + "\n",
        "\n".join(VIZIER).replace("sed_", "_sed_") + "\n",
        *map(vizier_text, "\t;|"),
        votable(
            zip(VIZIER[0].split(","), VIZIER_UNITS, strict=True), [r.split(",") for r in VIZIER[1:]]
        ),
    ],
    ids=range(6),
)
def test_vizier(content):
    table = assert_true(content, 3)
    assert [reason[:12] for reason in reasons(table)][1:] == ["it has no er", "it has no po"]
    assert "repeats" in reasons(table)[0]
    assert (table.instruments, table.sources) == (("I/1/a", "VLA", "VLA"), None)
    with pytest.warns(UserWarning, match="it has no error"):
        _, data, _ = jm.io.read_spectrum("sky", "Jy")
    np.testing.assert_array_equal(data, [2, np.nan, 1, np.nan, np.nan, 0.5])


@pytest.mark.parametrize("style", ["tabledata", "binary", "binary2"])
def test_a_votable_as_astropy_writes_it(style):
    table = Table(list(1e3 * TRUTH[:3]), names=("nu", "S", "e_S"), units=("MHz", "mJy", "mJy"))
    table["e_S"] = MaskedColumn(table["e_S"], mask=TRUTH[3])
    table["l_S"] = ["", "", "", "<"]
    table["l_S"].description = "Limit flag; limits are 3 sigma"
    table.write("saved", format="votable", tabledata_format=style)
    assert_true(content := Path("saved").read_bytes())
    assert "cut short" in refusal(content[:-60])


def test_a_votable_fetches_nothing():
    linked = votable([("nu", "GHz")], []).replace("<TABLEDATA>", '<BINARY><STREAM href="rows"/>')
    assert "not fetched" in refusal(linked)


RULE = "-" * 72 + "\n"


def described(columns, rows, notes=""):
    head = f"Byte-by-byte Description of file: sky\n{RULE} Bytes Format Units Label Explanations\n"
    return f"Title: A cloud\n{head}{RULE}{columns}{RULE}{notes and notes + RULE}{rows}"


def test_a_machine_readable_table():
    columns = (
        "  1-  5 I5    MHz        Freq  Frequency\n"
        "      7 A1    ---      l_S     Limit flag on S (1)\n"
        "  8- 11 I4    10-29W/m2/Hz S   Flux density\n"
        " 13- 15 I3    mJy      E_S     ? Upper uncertainty in S\n"
        " 17- 19 I3    mJy      e_S     ? Lower uncertainty in S\n"
        " 21- 23 A3    ---        Tel   Telescope\n"
    )
    rows = " 1000  2000 100 100 VLA\n 4000  1000  60  40 VLA\n16000   500  25  25 GBT\n"
    rows += "32000 > 100         GBT\n64000 < 600         GBT\n"
    table = assert_true(described(columns, rows, "Note (1): Upper limits are 3{sigma}.\n"))
    assert (table.instruments, reasons(table)) == (
        ("VLA", "VLA", "GBT", "GBT"),
        ["it is a lower limit"],
    )


TABULAR = r"""\begin{table}
\caption{Flux densities at 2 epochs. Errors are $1\sigma$, and upper limits are $3\sigma$.}
\begin{tabular}{@{}lc r@{}} \toprule
Telescope & $\nu$ & $S_{\nu}$ \\  % in 100% of cases
 & (GHz) & ($10^{-3}$\,Jy) \\
(1) & (2) & (3) \\ \midrule
VLA$^{a}$ & 1 & $2\,000 \pm 100$$^{b}$ \\[2pt]
VLA & \phantom{0}4 & $1000_{-40}^{+60}$ \\
A\&B & 9 & \ldots \\
GBT & 16 &
   $(5.0\pm0.25)\times10^{2}$ \\
GBT & 64 & $\lesssim 600$ \\ \bottomrule
\multicolumn{3}{l}{$^a$ In 2019. $^b$ Extended.}
\end{tabular}
\end{table}
"""
DELUXE = r"""\begin{deluxetable*}{lccc}[t]
\tablecaption{Photometry\label{tab:one}}
\tablehead{\colhead{Instrument} & \colhead{Frequency} & \colhead{Flux Density\tablenotemark{a}} &
  \colhead{$\sigma$} \\ \colhead{} & \colhead{(MHz)} & \colhead{($\mu$Jy)} & \colhead{(mJy)}}
\startdata
\cutinhead{Radio}
VLA & 1000 & $2\times10^{6}$ & 100 \\
VLA & 4000 & $1.0 \times 10^6$\tablenotemark{c} & \phn50 \\
VLA & 9000 & \nodata & \nodata \\
\cutinhead{Millimetre}
GBT & 16000 & 500000 & 25 \\
GBT & 64000 & 600000\tablenotemark{b} & \nodata
\enddata
\tablenotetext{a}{Integrated.}
\tablenotetext{b}{A $3\sigma$ upper limit.}
\end{deluxetable*}
"""


@pytest.mark.parametrize("content", [TABULAR, DELUXE], ids=["tabular", "deluxetable"])
def test_latex(content):
    table = assert_true(content, upper_limits=[64])
    assert (table.instruments, reasons(table)) == (
        ("VLA", "VLA", "GBT", "GBT"),
        ["it has no value"],
    )
    assert table.left_out[0].where == "sky, line 9"
    assert "cut short" in refusal(content[: content.index("GBT")])
    assert "End each row" in refusal(
        content.replace("\\\\\nVLA & 9", "\nVLA & 9").replace("\\\\\nA", "\nA")
    )


def test_a_number_that_latex_splits():
    rows = "".join(f"{nu:g} & {flux} & {error} \\\\\n" for nu, flux, error in TRUTH[:3, :3].T)
    content = r"\begin{tabular}{l r@{$\pm$}l} Frequency & \multicolumn{2}{c}{Flux} \\"
    assert_true(content := f"{content}\n{rows}\\end{{tabular}}\n", 3)
    assert "Join those columns" in refusal(content.replace("$\\pm$", "."))


def test_latex_in_other_forms():
    paper = "\\begin{document}\nAll in MHz & K.\n" + TABULAR + DELUXE + "\\end{document}\n"
    assert "several tables" in refusal(paper)
    for sheet in (1, 2):
        assert_true(paper, sheet=sheet, upper_limits=[64])
    assert_true(BODY.replace(",", " & ").replace("\n", " \\\\\n"), 3)
    table = Table(list(1e3 * TRUTH[:3, :3]), names=("nu", "S", "err"), units=("MHz", "mJy", "mJy"))
    for kind in ("ascii.latex", "ascii.aastex"):
        assert_true(saved(kind, table=table), 3)


@pytest.mark.parametrize(
    "cell",
    [
        *[f"1.0 {PM} 0.05", "1+/-0.05", "1 +- .05", r"$1.0\pm0.05$", "1 +/- 5%", "1.00(5)"],
        *["1.0 (0.05)", "1^{+0.06}_{-0.04}", "1 +0.06 -0.04", "1 +0.06/-0.04", "1 (+0.06, -0.04)"],
        *["(100 +/- 5)e-2", f"100 {PM} 5 {TIMES} 10^-2", f"(100{PM}5){TIMES}10\u207b\u00b2"],
        *[f"1{TIMES}10^0 {PM} 5{TIMES}10^-2", "1.0E+00+/-5.0E-02", f"~1.0 ({PM}0.05)"],
    ],
)
def test_a_value_with_its_error(cell):
    assert_true(f'freq,flux\n1,2 {PM} 0.1\n4,"{cell}"\n16,0.5 {PM} 0.025\n64,<0.6 (3{SIGMA})\n')


@pytest.mark.parametrize(
    "cell",
    ["1 +/- 0.05 +/- 0.1", "(1.0)", "1.0 (2)", "1-2", "5%", "+/-0.05", "1 Jy +/- 5 mJy", "1a"],
)
def test_a_cell_that_is_unclear(cell):
    assert "line 3" in refusal(f"freq,flux\n1,2 +/- 0.1\n4,{cell}\n16,0.5 +/- 0.025\n")


@pytest.mark.parametrize(
    "content",
    [
        "freq flux\n1 2 +/- 0.1\n4 1 +/- 0.05\n16 0.5 +/- 0.025\n64 < 0.6\n",
        "1 2 +/- 0.1\n4 1 +/- 0.05\n16 0.5 +/- 0.025\n64 <0.6\n",
        "freq flux err\n1 2 +/- 0.1\n4 1 +/- 0.05\n16 0.5 +/- 0.025\n64 <0.6\n",
        "freq flux err\n64 < 0.6\n1 2 0.1\n4 1 0.05\n16 0.5 0.025\n",
        "nu;S +/- err [mJy]\n1;2000 +/- 100\n4;1000 +/- 50,0\n16;500 +/- 25\n64;<600\n",
        "nu,S\n1 GHz,2 +/- 0.1 Jy\n4 GHz,1000 +/- 50 mJy\n16 GHz,500 +/- 25 mJy\n64 GHz,<0.6 Jy\n",
        "nu,flux,err (%)\n1,2,5\n4,1,5\n16,0.5,5\n64,<0.6,5\n",
        "delta t,nu,S,cal err\n1,1,2+/-0.1,9\n2,4,1+/-0.05,9\n3,16,0.5+/-0.025,9\n4,64,<0.6,9\n",
        "nu,flux,frac_err\n1,2,0.05\n4,1,0.05\n16,0.5,0.05\n64,<0.6,\n",
        "nu,flux_Jy,err_mJy\n1,2,5%\n4,1,50\n16,0.5,+30/-20\n64,<0.6,\n",
        "nu,flux,err_lo,err_hi\n1,2,0.1,0.1\n4,1,-0.04,0.06\n16,0.5,0.02,0.03\n64,<0.6,,\n",
        "nu,flux,+err,-err\n1,2,0.1,0.1\n4,1,0.04,0.06\n16,0.5,0.02,0.03\n64,<0.6,,\n",
        f"nu,flux,err\n{BODY}64,,<0.6\n",
        f"nu,flux,err,ul\n{BODY}64,0.6,0.6,yes\n".replace("5\n", "5,no\n").replace("1\n", "1,no\n"),
        f"nu,flux,err,ul\n{BODY}64,0.6,-99,yes\n",
        "nu,flux_Jy,err,limit_mJy\n1,2,0.1,\n4,1,0.05,\n16,0.5,0.025,\n64,,,600\n",
        "nu,1,4,16,64\nflux (mJy),2000,1000,500,<600\nerror,100,50,25,\n",
    ],
    ids=range(17),
)
def test_layouts_of_errors_and_limits(content):
    assert_true(content, limit_significance=3)


@pytest.mark.parametrize(
    ("above", "name", "usual", "cell", "multiple"),
    [
        ("# Upper limits are 5 sigma\n", "note", "", "", 6),
        ("", "significance", "", "95%", stats.norm.ppf(0.95)),
        ("", "nsigma", "", "4", 4),
        ("", "Significance", "1 sigma", "2.5 sigma", 2.5),
        ("", "significance", "", "", 6),
        ("# limits are 2 sigma or 5 sigma\n", "note", "", "", 6),
    ],
)
def test_the_significance_of_a_limit(above, name, usual, cell, multiple):
    rows = BODY.replace("\n", f",{usual}\n")
    table = read(f"{above}nu,flux,err,{name}\n{rows}64,<0.6,,{cell}\n", limit_significance=6)
    np.testing.assert_allclose(table.sigma, [*TRUTH[2, :3], 0.6 / multiple], rtol=1e-12)
    np.testing.assert_array_equal(table.upper_limits, TRUTH[3])


def test_an_assumed_significance_is_said():
    with pytest.warns(UserWarning, match="taken for 3 sigma"):
        table = assert_true(f"{BODY}64,<0.6,\n32,0.3,\n")
    assert repr(table) == "Photometry in Jy: 3 detections, 1 upper limit, 1 row left out"
    assert all(
        text in str(table) for text in ("< 0.60", "line 5: it has no error", "taken for 3 sigma")
    )
    assert read(f"{BODY}64,<0.6,0.15\n").sigma[-1] == 0.15


@pytest.mark.parametrize(
    ("name", "cells", "above"),
    [
        ("lower_limit", ["1"], ""),
        ("flag", ["L"], ""),
        ("note", ["lower limit"], ""),
    ],
)
def test_what_may_be_a_lower_limit_is_left_out(name, cells, above):
    rows = BODY.replace("\n", ",\n") + "".join(f"64,0.6,0.2,{cell}\n" for cell in cells)
    assert len(assert_true(f"{above}nu,flux,err,{name}\n{rows}", 3).left_out) == len(cells)


def test_rows_of_no_use():
    rows = ["23,5,1,Jy km/s", "24,5,1,W/m2", "25,9,1,mag", "1e9,1,1,Jy", ",1,1,Jy", "9,1,-1,Jy"]
    content = "nu,flux,err,unit\n" + BODY.replace("\n", ",Jy\n") + "\n".join(rows) + "\n"
    table = assert_true(content, 3)
    assert [row.where for row in table.left_out] == [f"sky, line {n}" for n in range(5, 11)]
    kept = spectrum_in_file(Data(unit="Jy"), Path("sky"), keep_gaps=True)
    np.testing.assert_array_equal(kept.frequencies, [1, 4, 16, 23, 24, 25, 9])
    assert "looks like Hz" in refusal("5e6,1,1\n1e9,2,0.1\n4e9,1,0.05\n")
    assert "No row of sky can be used" in refusal("nu,flux,err\n1,2,0\n4,1,0\n")


NU = 1e9 * TRUTH[0, :3]


@pytest.mark.parametrize(
    ("name", "per_jansky"),
    [
        *[(f"S ({unit})", 1e3) for unit in ("10^-3 Jy", f"{TIMES}10\u207b\u00b3 Jy", "1e-3 Jy")],
        *[(f"S [{unit}]", 1e-26) for unit in ("W/m2/Hz", "W m^-2 Hz^-1", "W / (Hz m2)")],
        ("flux (10^2 mJy)", 10),
        ("Fnu (ergs/s/cm^2/Hz)", 1e-23),
        ("Fnu (10**-26 erg s-1 cm-2 Hz-1)", 1e3),
        ("F_lambda (erg/s/cm2/A)", 1e-23 * NU**2 / (1e10 * constants.c)),
        ("nuFnu (W/m2)", 1e-26 * NU),
    ],
)
def test_units_that_are_converted(name, per_jansky):
    rows = np.transpose([TRUTH[0, :3], *(TRUTH[1:3, :3] * per_jansky)])
    body = "".join(",".join(map(str, row)) + "\n" for row in rows)
    unit = name[name.index(" ") + 2 : -1]
    assert_true(f"nu (10^9 Hz),{name},err\n{body}", 3)
    assert_true(f"nu,{name},err [{unit}]\n{body}", 3)
    below = f"[{unit}]" if unit == "1e-3 Jy" else unit  # which would pass for a measurement
    assert_true(f"nu,{name.split()[0]},err\nGHz,{below},{below}\n{body}", 3)
    if np.ndim(per_jansky) == 0:
        assert_true(body, 3, value_unit=unit)


@pytest.mark.parametrize(
    "name",
    ["S (W/m2)", "S x 10^3 (Jy)", "S (Jy x 10^3)", "S (Jy km/s)", "S (10^ 3 Jy)", "S (10 3 Jy)"],
)
def test_units_that_are_not(name):
    assert "Convert the column" in refusal(f"nu,{name},err\n{BODY}")


def test_per_beam():
    def area(major, minor):
        return 2 * np.pi * np.radians(major / 60) * np.radians(minor / 60) / (8 * np.log(2))

    content = f"nu,S (Jy/beam),err\n{BODY}"
    for keys, omega in [({"beam": 5}, area(5, 5)), ({"beam": (6, 2)}, area(6, 2))]:
        np.testing.assert_allclose(read(content, "Jy/sr", **keys).data, TRUTH[1, :3] / omega)
    assert_true(content, 3, solid_angle=1e-5)
    assert_true(content, 3, value_unit="Jy")
    assert "Give `beam`" in refusal(content, unit="Jy/sr")
    assert "`value_unit` as Jy" in refusal(content)
    own = "nu,S_mJy/beam,rms,beam (arcsec)\n1,2,1,60\n4,3,1,60\n9,3,1,\n"
    table = read(own, "Jy/sr")
    np.testing.assert_allclose(
        [table.data, table.sigma], np.array([[2, 3], [1, 1]]) / 1e3 / area(1, 1)
    )
    assert "no beam" in reasons(table)[0]


def test_a_last_row_is_no_footnote():
    rows = "".join(f"a map,old,wide,{nu} GHz,1 +/- 0.1\n" for nu in (1, 10, 100))
    assert len(read(f"map,age,kind,nu,flux\n{rows}").data) == 3


def test_three_rows_without_names():
    assert "begin each row with its name" in refusal("1 4 16 64\n2 1 0.5 0.6\n0.1 0.05 0.02 0.2\n")
    assert "not clear" in refusal(BODY.replace("\n", ",7\n"))


def assert_batch(table, names=("A", "B")):
    assert table.sources == names
    np.testing.assert_allclose(table.channels.frequencies, [1.4, 5, 20])
    np.testing.assert_allclose(table.data, [[2, 4], [1, np.nan], [0.5, 0.9]])
    np.testing.assert_allclose(table.sigma, [[0.1, 0.2], [0.05, np.nan], [0.025, 0.3]])
    np.testing.assert_array_equal(table.upper_limits, [[0, 0], [0, 0], [0, 1]])


LONG = "A,5,1,0.05\nA,1.4,2,0.1\nA,20,0.5,0.025\nB,1.4,4,0.2\nB,20,<0.9,0.3\n"


@pytest.mark.parametrize("name", ["source_name", "Object", "galaxy", "target"])
def test_a_long_catalogue(name):
    assert_batch(read(f"{name},nu,flux,err\n{LONG}"))
    with pytest.raises(jm.InputError, match=r"2 sources .* `read_photometry`"):
        jm.io.read_spectrum("sky", "Jy")
    assert read(f"{name},nu,flux,err\n{LONG}", columns={"instrument": name}).sources is None


@pytest.mark.parametrize("name", ["source", "Name", "Source ID", "ID", "RA", ""])
def test_a_column_that_may_name_sources_is_asked_about(name):
    content = f"{name},nu,flux,err\n{LONG}"
    assert "may name several sources" in refusal(content)
    assert_batch(read(content, columns={"source": 1}))
    assert read(content, columns={"instrument": 1}).instruments == tuple("AAABB")


def test_other_long_catalogues():
    assert_batch(read(LONG, columns={"source": 1, "frequency": 2, "value": 3, "sigma": 4}))
    once = LONG.replace("\nA", "\n").replace("B,20", ",20")
    assert_batch(read(f"object,nu,flux,err\n{once}"))
    rows = once.replace(",", " & ").replace("\n", "\\\\\n")
    assert_batch(read(f"Galaxy & $\\nu$ & $S$ & $\\sigma$ \\\\\n{rows}"))
    assert "may name several sources" in refusal("name,nu,flux,err\nA,1,2,1\nB,1,3,1\n")


@pytest.mark.parametrize(
    ("name", "one", "other"),
    [
        ("reference", "Smith et al. 2001", "this work"),
        ("ref", "A", "B"),
        ("telescope", "A", "B"),
    ],
)
def test_an_instrument_is_no_source(name, one, other):
    table = read(f"{name},nu,flux,err\n" + LONG.replace("B,", f"{other},").replace("A,", f"{one},"))
    assert (table.sources, table.instruments) == (None, (one,) * 3 + (other,) * 2)


def labelled(header, *groups):
    """Each group is a label, its frequencies, and its factor on one spectrum."""
    rows = [f"{name},{nu},{k * nu**-0.5},0.01\n" for name, own, k in groups for nu in own]
    return f"{header},nu,flux,err\n" + "".join(rows)


@pytest.mark.parametrize(
    "groups",
    [
        [("Kestrel", (1, 2), 1), ("Osprey", (4, 8), 1)],
        [("Kestrel", (1, 4, 16), 1), ("Osprey", (2, 8, 32), 1)],
        [("NVSS J0955+6940", (1.4,), 1), ("4C 69.12", (0.178,), 1), ("3C 231", (5,), 1)],
    ],
    ids=["apart", "interleaved", "aliases"],
)
@pytest.mark.parametrize("header", ["source", "name"])
def test_what_may_be_one_spectrum_is_read_as_one_but_not_in_silence(header, groups):
    with pytest.warns(UserWarning, match="may name several sources"):
        assert read(content := labelled(header, *groups)).sources is None
    with pytest.warns(UserWarning, match="may name several sources"):
        _, data, _ = jm.io.read_spectrum("sky", "Jy")
    np.testing.assert_allclose(data, [k * nu**-0.5 for _, own, k in groups for nu in own])
    assert len(read(content, columns={"source": 1}).sources) == len(groups)


def test_one_source_may_be_spelt_in_two_ways():
    assert read(labelled("object", ("M82", (1, 2), 1), ("M 82", (2, 4), 1))).sources is None


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("S_1.4GHz,e_S_1.4GHz,S_5GHz,e_S_5GHz,S_20GHz,e_S_20GHz", {}),
        ("flux_1400MHz,err_1400MHz,flux_5GHz,flux_5GHz_err,flux_20GHz,err_20GHz", {}),
        ("S1400,e_S1400,S5000,e_S5000,S20000,e_S20000", {"frequency_unit": "MHz"}),
        ("F1p4GHz,dF1p4GHz,F5GHz,dF5GHz,F20GHz,dF20GHz", {}),
        ("1.4 GHz,error,5 GHz,error,20 GHz,error", {}),
        ("1.4 GHz (Jy),err,5 GHz (Jy),err,20 GHz (Jy),err", {}),
    ],
)
def test_a_wide_catalogue(header, keys):
    content = f"Name,RAJ2000,{header}\nA,10.5,2,0.1,1,0.05,0.5,0.025\nB,11.5,4,0.2,,,<0.9,0.3\n"
    assert_batch(table := read(content, **keys))
    assert not table.left_out
    assert "of 2 sources" in str(table)
    assert not keys or "Give `frequency_unit`" in refusal(content)


def test_wide_catalogues_of_journals():
    columns = (
        "   1 A1   ---   Name Source name\n"
        " 3-5 F3.1 Jy    SL   Flux density at 1.4GHz\n"
        " 7-9 F3.1 Jy  e_SL   Error\n"
        "11-14 I4  mJy   S5   ? Flux density at 5 GHz\n"
        "16-17 I2  mJy e_S5   ? Error\n"
        "   19 A1  --- l_S20  Limit flag\n"
        "20-22 I3  mJy   S20  The 20GHz flux density\n"
        "24-26 I3  mJy e_S20  Error\n"
        "28-31 F4.1 --- alpha Spectral index at 5GHz\n"
    )
    rows = "A 2.0 0.1 1000 50  500  25 -0.5\nB 4.0 0.2         <900 300 -0.7\n"
    assert "`column_frequencies`" in refusal(described(columns, rows))
    stated = {"SL": 1.4, "S5": 5, "S20": 20}
    assert_batch(read(described(columns, rows), column_frequencies=stated))
    notes = [f"#Column\tS{n}\t(F6.1)\tFlux density at {n}GHz\t[ucd=phot]\n" for n in (1.4, 5, 20)]
    exported = "Name;S1.4;e_S1.4;S5;e_S5;l_S20;S20;e_S20\n ;Jy;Jy;mJy;mJy; ;Jy;Jy\n"
    exported += "-;-;-;-;-;-;-;-\nA;2;0.1;1000;50; ;0.5;0.025\nB;4;0.2; ; ;<;0.9;0.3\n"
    assert_batch(read("".join(notes) + exported.replace(";", "\t"), frequency_unit="GHz"))
    typeset = r"""\begin{tabular}{lccc}
    Source & $S_{\rm 1.4\,GHz}$ & $S_{5\,\mathrm{GHz}}$ & $S_{\rm 20 GHz}$ \\ & Jy & mJy & Jy \\
    A & $2\pm0.1$ & $1000\pm50$ & $0.5\pm0.025$ \\ B & $4\pm0.2$ & -- & $<0.9$ \\ \end{tabular}"""
    assert_batch(read(typeset, limit_significance=3))


@given(
    st.lists(
        st.tuples(st.sampled_from("ABC"), st.integers(1, 4), st.integers(1, 90), st.booleans()),
        min_size=1,
        max_size=12,
    )
)
def test_no_row_of_a_catalogue_is_lost_or_moved(rows):
    rows = [*rows, ("D", 1, 1, False)]
    lines = [
        f"{name},{nu},{'<' * is_limit}{flux},{flux / 8}\n" for name, nu, flux, is_limit in rows
    ]
    table = read("object,nu,flux,err\n" + "".join(lines), columns={"source": 1})
    found = [
        (
            table.sources[j],
            table.channels.frequencies[i],
            table.data[i, j],
            table.upper_limits[i, j],
        )
        for i, j in np.argwhere(np.isfinite(table.data))
    ]
    assert sorted(found) == sorted(rows)
    np.testing.assert_array_equal(table.sigma, table.data / 8)


def test_a_batch_is_fitted_source_by_source():
    rows = [(name, nu, a * nu**-0.5) for name, a in (("A", 2), ("B", 5)) for nu in (1, 4, 9, 16)]
    table = read("object,nu,flux,err\n" + "".join(f"{n},{x},{y},0.1\n" for n, x, y in rows[:-1]))
    model = jm.Model(p=jm.model.PowerLaw(-0.7, nu0=1.0))
    result = jm.fit(model, table.channels, table.data, table.sigma)
    np.testing.assert_allclose(result.params["p.amplitude"], [2, 5], rtol=1e-5)


@pytest.mark.parametrize(
    ("unit", "scale"),
    [("Jy sr-1 cm2/H", 1), ("Jy cm^2 sr^-1 H^-1", 1), ("erg/s/sr/Hz/H", 1e-23), ("Jy cm2/sr", 1)],
)
@pytest.mark.parametrize("has_free_free", [False, True])
def test_the_output_of_spdust(unit, scale, has_free_free):
    nu = np.geomspace(0.5, 300, 60)
    emissivity = 1e-17 * np.exp(-(np.log(nu / 30) ** 2) / 0.5)
    header = f";=== SPDUST ===\n;\n; nH = 30.0 cm^-3\n; T = 100.0 K\n;\n;nu(GHz)    j_nu/nH({unit})"
    header += f"     j_nu/nH (free-free) ({unit})" * has_free_free + "\n;\n"
    rows = zip(nu, scale * emissivity, strict=True)
    body = "".join(f"  {x:.7f}  {y:.7e}{'  1e-20' * has_free_free}\n" for x, y in rows)
    Path("ame").write_text(header + body)
    found = read_template(Path("ame"), None)
    np.testing.assert_allclose(found[:2], [nu, emissivity], rtol=1e-6)
    assert found[2] == "Jy/sr"


def test_spdust_in_a_run():
    nu = np.geomspace(0.5, 300, 60)
    rows = "".join(f"{x} {1e-30 * np.exp(-(np.log(x / 30) ** 2))}\n" for x in nu)
    Path("ame").write_text(";nu(GHz)   j_nu/nH(Jy sr-1 cm2/H)\n" + rows)
    Path("sky").write_text(BODY)
    template = '\n[components.ame]\nsed = "template"\ntable = "ame"\nnu0 = 30.0\n'
    Path("run.toml").write_text('[data]\nunit = "Jy"\ntable = "sky"\n' + template)
    model = Run(Path("run.toml")).model
    found = model.predict(jm.Channels([15.0, 30.0], "Jy"), {"ame.amplitude": 1.0})
    np.testing.assert_allclose(found, [np.exp(-(np.log(2) ** 2)), 1], rtol=1e-3)
