"""Tables for the tests of the readers of spectra."""

import collections
import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from astropy.table import Table

import jaxmoments as jm

ROWS = [[30.5, 1250.75, 0.25], [10.25, -2.5, 0.125], [143.5, 0.001, 12.5], [30.5, 7.375, 1.5]]
NAMES = ["freq [GHz]", "flux [mJy]", "error [uJy]"]
C = 29.9792458  # GHz cm
Spectrum = collections.namedtuple("Spectrum", "frequencies values sigma")
FORMATS = ["ascii.ecsv", "ascii.ipac", "fits"]


def text(header=NAMES, separator=",", rows=ROWS, spell=str):
    return "".join(separator.join(row) + "\n" for row in [header, *(map(spell, r) for r in rows)])


def saved(kind, rows=ROWS, units=("GHz", "mJy", "uJy"), table=None):
    if table is None:
        table = Table(rows=rows, names=("freq", "flux", "error"), units=units)
    table.write("saved", format=kind, overwrite=True)
    return Path("saved").read_bytes()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def read(content, **keys):
    Path("sky").write_bytes(content.encode() if isinstance(content, str) else content)
    channels, data, sigma = jm.io.read_spectrum("sky", **{"unit": "Jy"} | keys)
    return Spectrum(np.asarray(channels.frequencies), data, sigma)


def assert_clean(spectrum, rows=ROWS):
    np.testing.assert_allclose(np.transpose(spectrum) / [1, 1e-3, 1e-6], rows, rtol=1e-15)


def refusal(content, **keys):
    with pytest.raises(jm.InputError) as error:
        read(content, **keys)
    return str(error.value)
