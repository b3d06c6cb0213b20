"""Bands from files, and in run files."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from runs import COMPONENT, run, write_maps

import jaxmoments as jm
from jaxmoments.cli.run_files._run import Run
from jaxmoments.io import read_bandpass

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

NU = np.linspace(20, 40, 81)
T = np.exp(-(((NU - 29) / 3.5) ** 4))
C = 29.9792458  # GHz cm


def signature(band):
    """The mean frequency and its mean square, as the band weighs an intensity."""
    nodes, weights = jm.Channels([band], "K_RJ")._rule()
    return [np.average(nodes**power, weights=weights) for power in (1, 2)]


def expected(response):
    weight = T / NU**2 if response == "rayleigh_jeans" else T
    return [np.trapezoid(weight * NU**power) / np.trapezoid(weight) for power in (1, 2)]


def text(header="", columns=(NU, T), separator=" "):
    rows = (separator.join(map(repr, row)) for row in np.transpose(columns).tolist())
    return "\n".join([header, *rows]) + "\n"


def write_rimo(path="rimo.fits"):
    def band(name, nu, unit):
        columns = (
            fits.Column("WAVENUMBER", "D", unit, array=nu),
            fits.Column("TRANSMISSION", "D", array=T),
        )
        return fits.BinTableHDU.from_columns(columns, name=f"BANDPASS_{name}")

    bands = band("030", NU, "GHz"), band("F100", 3.5 * NU / C, "1/cm"), band("100-1A", NU, "GHz")
    fits.HDUList([fits.PrimaryHDU(), *bands]).writeto(path)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (text().encode(), {}),
        (text("A title\n# a comment", (NU[::-1], T[::-1]), "\t").encode("utf-16"), {}),
        (text("Freq [MHz];Response", (1e3 * NU, 100 * T), ";").replace(".", ",").encode(), {}),
        (text("transmission,frequency", (T, NU), ",").replace("\n", "\r\n").encode(), {}),
        (text("wavelength (mm) T", (10 * C / NU, T)).encode(), {}),
        (gzip.compress(text(columns=(NU / C, T)).encode()), {"frequency_unit": "1/cm"}),
        (text(columns=(T / 9, NU, T)).encode(), {"columns": (2, 3)}),
        (text("error response nu_MHz", (T / 9, T, 1e3 * NU)).encode(), {}),
    ],
    ids=range(8),
)
def test_tables_saved_in_other_ways(content, options):
    Path("band").write_bytes(content)
    band = read_bandpass("band", response="rayleigh_jeans", **options)
    np.testing.assert_allclose(signature(band), expected("rayleigh_jeans"), rtol=1e-6)


@pytest.mark.parametrize("kind", ["ascii.ipac", "ascii.ecsv", "fits"])
def test_tables_with_a_unit_of_their_own(kind):
    Table({"frequency": NU * 1e9 * units.Hz, "weight": T}).write("band", format=kind)
    band = read_bandpass("band", response="intensity")
    np.testing.assert_allclose(signature(band), expected("intensity"), rtol=1e-6)


def test_the_real_tables(real_data):
    for name in ("SAT_HF2_w0.tbl", "SO_LF1.txt", "SO_MF1.txt", "SO_UHF2.txt"):
        nu, t = np.loadtxt(path := real_data / "bandpasses" / name, comments="|").T
        centroid = np.trapezoid(nu * t, nu) / np.trapezoid(t, nu)
        assert read_bandpass(path, response="intensity").frequency == pytest.approx(centroid)


def test_a_rimo_file_knows_its_responses_and_frequencies():
    write_rimo()
    low, high = read_bandpass("rimo.fits", channel="30"), read_bandpass("rimo.fits", frequency=100)
    assert (low.frequency, high.frequency) == (28.4, 100)
    np.testing.assert_allclose(signature(low), expected("rayleigh_jeans"), rtol=1e-6)
    assert signature(high)[0] == pytest.approx(3.5 * expected("intensity")[0], rel=1e-6)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(), {"response": None}, "Give `response`"),
        (text(), {"frequency": 100}, "transmits from"),
        (text(), {"channel": "100"}, "not a RIMO"),
        (text(columns=(NU, T, T)), {}, "3 columns"),
        (text("nu gain[dB]"), {}, "decibels"),
        (text("nu[THz] t"), {"frequency_unit": "GHz"}, "THz"),
        (text() + "41 nan\n", {}, "line 83"),
        (text("# Frequencies are in MHz"), {}, "mentions MHz"),
        ("", {}, "is empty"),
    ],
    ids=range(9),
)
def test_unclear_tables_are_refused(content, options, message):
    Path("band").write_text(content)
    with pytest.raises(jm.InputError, match=message):
        read_bandpass("band", **{"response": "intensity"} | options)


def test_a_table_that_is_cut_short_is_asked_about():
    Path("band").write_text(text(columns=(NU[:40], T[:40])))
    with pytest.raises(jm.InputError, match="cut short"):
        read_bandpass("band", response="intensity")
    assert read_bandpass("band", response="intensity", frequency_range=[0, np.inf]).frequency < 29


def test_unclear_or_damaged_rimo_files_are_refused():
    write_rimo()
    for options, message in [({}, "Give the `channel`"), ({"channel": "143"}, "`channel`")]:
        with pytest.raises(jm.InputError, match=message):
            read_bandpass("rimo.fits", **options)
    with pytest.raises(jm.InputError, match="responds to rayleigh_jeans"):
        read_bandpass("rimo.fits", channel="030", response="intensity")
    whole = Path("rimo.fits").read_bytes()
    for cut in (whole[:-100], whole[: 2 * 2880], gzip.compress(whole)[:-200]):
        Path("cut.fits").write_bytes(cut)
        with pytest.raises(jm.InputError, match="cut short"):
            read_bandpass("cut.fits", channel="030")


def test_a_spectrum_with_bands_is_fitted_from_a_run_file(without_figures):
    def in_band(nu, t):  # in Jy/sr, as Planck counts them
        return np.trapezoid(t * 500 * (nu / 20) ** -0.8, nu) / np.trapezoid(t * centre / nu, nu)

    rows = []
    for centre in (10.0, 29.0, 80.0):
        wide = centre * np.linspace(0.8, 1.2, 4001)
        rows.append(
            [centre, 1.02 * in_band(NU + 0.5, T) if centre == 29 else in_band(wide, wide**0), 1]
        )
    np.savetxt("spectrum.txt", rows)
    Path("band.txt").write_text(text())
    summary = run(
        '[data]\nunit = "Jy/sr"\ntable = "spectrum.txt"\nconvention = "planck"\n'
        "bandpass = { top_hat = 0.4 }\n[[data.bandpasses]]\nfrequency = 29\n"
        'file = "band.txt"\nresponse = "intensity"\nshift = 0.5\ngain = 1.02\n' + COMPONENT
    )
    assert summary["params"]["sync.beta"]["value"] == pytest.approx(-2.8, abs=1e-5)
    assert summary["params"]["sync.amplitude"]["value"] == pytest.approx(500, rel=1e-5)


def test_maps_are_converted_in_their_bands():
    keys = write_maps(np.ones((4, 3, 12)), unit="kJy/sr", noise="sigma = 1\nbandpass.top_hat = 0.5")
    Path("run.toml").write_text(keys)
    with pytest.raises(jm.InputError, match="convention"):
        Run(Path("run.toml"))
    Path("run.toml").write_text(keys.replace("[data]", '[data]\nconvention = "flat"'))
    nu = np.array([10.0, 20.0, 40.0, 80.0]) * 1e9
    one_microkelvin = 2 * 1.380649e-23 * nu**2 * (1 + 0.5**2 / 12) / 299792458**2 * 1e20  # Jy/sr
    data = Run(Path("run.toml")).arguments().data
    np.testing.assert_allclose(data[:, 0, 0], 1 / one_microkelvin, rtol=1e-6)
