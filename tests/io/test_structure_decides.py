"""Separators, names and declarations give the numbers. Prose can only make a reader ask."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable, Table

import jaxmoments as jm

pytestmark = [pytest.mark.usefixtures("in_a_new_folder"), pytest.mark.filterwarnings("error")]

TRUTH = [[1, 4, 16], [2, 1, 0.5], [0.3, 0.2, 0.1]]
ROWS = ["1,2,0.3", "4,1,0.2", "16,0.5,0.1"]
PLAIN = "nu,flux,err\n" + "\n".join(ROWS) + "\n"


def read(content, **keys):
    Path("sky").write_text(content, encoding="utf-8")
    return jm.io.read_photometry("sky", "Jy", **keys)


def assert_true(table):
    np.testing.assert_allclose([table.channels.frequencies, table.data, table.sigma], TRUTH)


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("mark", ["", "# "])
@pytest.mark.parametrize("columns", [None, {"frequency": 3, "value": 4, "sigma": 5}])
def test_spaces_within_cells_split_nothing(separator, mark, columns):
    rows = "".join(f"05 34 31.{n},+22 00 5{n},{row}\n" for n, row in enumerate(ROWS))
    content = f"{mark}RA,Dec,Freq (GHz),Flux (Jy),Error (Jy)\n{rows}"
    assert_true(read(content.replace(",", separator), columns=columns))
    with pytest.raises(jm.InputError, match=r"5 names, but the rows have 9 .* a space"):
        read(content.replace(",", "   "), columns=columns)


@pytest.mark.parametrize(
    ("comment", "key", "answer"),
    [
        ("Errors are not 3 sigma", "error_significance", 1),
        ("Uncertainties were 95% intervals in the first release", "error_significance", 1),
        ("Fluxes were converted from mJy", "value_unit", "Jy"),
        ("Tuned in steps of some MHz", "frequency_unit", "GHz"),
        ("We found not one upper limit", "upper_limits", []),
    ],
)
def test_a_comment_asks_and_the_key_answers(comment, key, answer):
    with pytest.raises(jm.InputError, match=f"line 1: .*`{key}`"):
        read(f"# {comment}\n{PLAIN}")
    assert_true(read(f"# {comment}\n{PLAIN}", **{key: answer}))


@pytest.mark.parametrize(
    "comment",
    [
        "Errors are 1 sigma, in Jy",
        "Upper limits are 5 sigma",
        "missing = -99",
        "Sources above 5 sigma in the 408 MHz survey",
    ],
)
def test_a_comment_that_changes_nothing_passes(comment):
    assert_true(read(f"# {comment}\n{PLAIN}"))


@pytest.mark.parametrize("comment", ["Upper limits are 5 sigma", "limits at 95% confidence"])
def test_a_comment_on_the_limits_asks(comment):
    content = f"# {comment}\n{PLAIN}64,<0.6,\n"
    with pytest.raises(jm.InputError, match="`limit_significance`"):
        read(content)
    assert read(content, limit_significance=4).sigma[-1] == pytest.approx(0.15)


def test_a_footnote_on_a_limit_asks():
    rows = "".join(f"{row} \\\\\n" for row in [*ROWS, r"64,0.6\tablenotemark{a},0.2"])
    content = "\\begin{tabular}{rrr}\n" + rows.replace(",", " & ") + "\\end{tabular}\n"
    with pytest.raises(jm.InputError, match="`upper_limits`"):
        read(content + r"\tablenotetext{a}{An upper limit.}")


@pytest.mark.parametrize("declared", ["?=0", "*?=0", "[0/9]?=0.0"])
def test_a_declared_null(declared):
    rule = "-" * 60 + "\n"
    columns = f"1-2 I2 GHz Freq Frequency\n4-6 F3.1 Jy S {declared} Flux\n8-10 F3.1 Jy e_S Error\n"
    head = f"Byte-by-byte Description of file: sky\n{rule}Bytes Format Units Label\n{rule}"
    table = read(f"{head}{columns}{rule} 1 2.0 0.3\n 4 1.0 0.2\n 9 0.0 0.2\n16 0.5 0.1\n")
    assert_true(table)
    assert [row.reason for row in table.left_out] == ["it has no value"]


@pytest.mark.parametrize("separator", "|\t;")
def test_a_catalogue_of_vizier(separator):
    rows = ["Name|S1GHz|e_S1GHz|S4GHz|e_S4GHz|Type", " |mJy|mJy|mJy|mJy|", "--|--|--|--|--|-"]
    rows += ["A| 640.0| 20.0| 300.0| 12.0|P", "B| 210.0|  9.0| 260.0| 11.0|D", ""]
    table = read("\n".join(rows).replace("|", separator))
    np.testing.assert_allclose(table.data, [[0.64, 0.21], [0.3, 0.26]])


def test_bands_by_letter_need_their_frequencies():
    content = "Name,Flux_K,Flux_Ka,err_K,Flux_Ka_err,Flux_V\nA,2,1,0.2,0.1,7\nB,4,3,0.4,0.3,7\n"
    with pytest.raises(jm.InputError, match="`column_frequencies`"):
        read(content)
    table = read(content, column_frequencies={"Flux_Ka": 33.0, "Flux_K": 22.8})
    np.testing.assert_allclose(table.channels.frequencies, [22.8, 33])
    np.testing.assert_allclose([table.data, 10 * table.sigma], [[[2, 4], [1, 3]]] * 2)


@pytest.mark.parametrize("kind", [Table, QTable])
def test_an_astropy_table(kind):
    nu, flux, error = 1e3 * np.array(TRUTH)
    table = kind({"nu": nu * units.MHz, "S": flux * units.mJy, "e_S": error * units.mJy})
    assert_true(jm.io.read_photometry(table, "Jy"))
    np.testing.assert_allclose(jm.io.read_spectrum(table, "mJy")[1], flux)
    band = kind({"nu": np.linspace(2e4, 4e4, 21) * units.MHz, "response": np.hanning(21)})
    assert jm.io.read_bandpass(band, response="intensity").frequency == pytest.approx(30)
    with pytest.raises(jm.InputError, match="path of a file, or an astropy Table"):
        jm.io.read_photometry(np.array(TRUTH), "Jy")


def test_errors_that_lean_to_one_side_must_be_confirmed(tmp_path):
    path = tmp_path / "leaning.csv"
    path.write_text("nu,flux\n" + "".join(f"{nu},2^{{+0.3}}_{{-0.1}}\n" for nu in range(1, 9)))
    with pytest.raises(jm.InputError, match=r"lean to one side.*error_significance = 1"):
        jm.io.read_photometry(path, "Jy")
    assert jm.io.read_photometry(path, "Jy", error_significance=1).sigma == pytest.approx([0.2] * 8)
