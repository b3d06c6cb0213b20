"""Chluba, Hill & Abitbol (2017), against values from independent NumPy and SciPy code."""

import ast
import json
import math
from decimal import Decimal

import mpmath as mp
import numpy as np
import pytest
from conftest import ROOT

import jaxmoments as jm
from jaxmoments.cli import main

# Each value must round to the digits given. A dash is not compared.
EXPECTED = {
    "Table 1, theory": "1.000000 -0.400000 0.250000 0.000000 0.062500",
    "Table 1, 2 parameters": "1.0392 -0.1687",
    # SciPy gives 0.300848 and -0.000949, which are also quoted as 0.3009 and -0.0010.
    "Table 1, 3 parameters": "0.9765 -0.3995 0.30085",
    "Table 1, 5 parameters": "1.0003 -0.3996 0.2479 -0.00095 0.0701",
    "D of P1, moments": "8.5e-2 7.2e-2 5.1e-3 2.8e-3 2.5e-4 8.7e-5 5.3e-6 1.5e-6 7.4e-8 1.7e-8 -",
    "D of P2, moments": "1.2e-2 - 1.9e-4 - 1.8e-6 - 9.9e-9 - - - -",
    "D of P3, moments": "0.22 - - - 4.8e-2 - - - 1.4e-3 - 8.8e-5",
    "D of P1, log-polynomial": "- - 1.9e-2 - - - 1.1e-3 - - - -",
    "D of P3, log-polynomial": "- - - - 1.2e-2 - - - 1.5e-3 - 5.6e-4",
    "Free-free as power-law moments, order 2, worst error in %": "0.50 -",
    "Free-free as power-law moments, order 4, worst error in %": "0.064 -",
    "Table 2, theory": "1.0000 - 3.9176 0.0000 15.348 0.0000 60.126",
    "nu_ff, from 255.26 GHz in place of 255.33": "4727 653.18 658.1",
    "Table 2, 2 parameters, as in the paper": "0.8992 1600.2 -",
    "Table 2, 3 parameters, as in the paper": "1.0014 651.88 3.659 -",
    "Table 2, 5 parameters, as in the paper": "0.9992 658.32 3.835 -0.276 11.053 0.005",
    "Table 2, 5 parameters, exact in rho": "0.9991 658.6 3.861 -0.089 12.75 0.074",
    "Theory's worst error below 3 THz in %, as in the paper": "7 0.6 0.027",
    "Theory's worst error below 3 THz in %, exact in rho": "7 0.6 0.041",
    "Gray body P1, 2 parameters": "0.9329 3.8336",
    "Gray body P1, 3 parameters": "0.9932 3.6667 0.01341",
    "Gray body P2, 2 parameters": "1.1245 3.7427",
    "Gray body P1, theory": "1.00000 3.63636 0.019284",
    "Gray body P1, from densities": "0.92924 3.84688",
    "Gray body P2, theory": "1.80000 2.16476 -",
    "Gray body P2, from densities": "1.13289 3.76540",
    "Dust to 3 THz, order 0": "1.8195 18.452 -",
    # Moments that are odd in the temperature have the opposite sign to the paper's.
    "Dust to 3 THz, order 2": "1.2708 15.266 -0.4436 -0.1693 0.2091 -",
    "Dust to 2 THz, order 2": "1.4123 14.843 -0.2792 -0.0513 0.2188 -",
    "Dust to 2 THz, order 3, second minimum": (
        "2.0573 13.334 0.0025 0.4184 0.3781 -0.0041 -0.5321 -0.2652 -0.0803 1.096"
    ),
    "Dust to 2 THz, order 3": "2.0489 16.142 - - - - - - - 0.518",
    "The dipole's distortion": "2.53e-7",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    main(["paper", "--out", str(out)])
    return out


@pytest.fixture(scope="module")
def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def units_off(value, printed):
    """The difference, in units of the last printed digit."""
    return abs(value - float(printed)) / 10.0 ** Decimal(printed).as_tuple().exponent


@pytest.mark.optimised
@pytest.mark.parametrize("case", EXPECTED)
@pytest.mark.slow
def test_reproduced_values(summary, case):
    pairs = zip(summary["computed"][case].items(), EXPECTED[case].split(), strict=True)
    for (name, value), printed in pairs:
        assert printed == "-" or units_off(value, printed) <= 0.5, name


@pytest.mark.parametrize("case", ["Norms", *(f"H{k}" for k in range(5))])
@pytest.mark.slow
def test_the_basis_has_every_printed_digit(summary, case):
    for name, value in summary["computed"][case].items():
        assert units_off(value, summary["published"][case][name]) <= 1, name


@pytest.mark.slow
def test_order_12_loses_nothing_to_conditioning(summary):
    """The least D in 50 digits. The best index is so near -1.9 that a first moment reaches it."""
    with mp.workdps(50):
        logs = [mp.log(mp.mpf(nu) / 300) for nu in range(30, 6001, 15)]
        design = mp.matrix([[x**k / mp.cosh(x) for k in range(13)] for x in logs])
        least = float(mp.qr_solve(design, mp.ones(len(logs), 1))[1] / mp.sqrt(len(logs)))
    found = summary["computed"]["D of P1, moments"]["k=12"]
    assert found == pytest.approx(least, rel=1e-4)
    assert found < 7.1e-10  # as a scan over the index in float64 finds


@pytest.mark.slow
def test_our_own_models_improve_with_order(summary):
    ours = {case: list(row.values()) for case, row in summary["computed"].items() if "Our" in case}
    assert len(ours) == 6
    for case, errors in ours.items():
        assert np.all(np.divide(errors[1:], errors[:-1]) < 0.2), case


@pytest.mark.slow
def test_band_powers_follow_the_moments_and_not_the_mean_sed(summary):
    """Of 63 points. Errors from 10 skies follow Student's t, whose 1% level is 3.25."""
    misses = summary["computed"]["Our 10 dust skies, worst miss in errors of the mean"]
    assert misses["moments"] < 3.25 and misses["order 0"] > 30


@pytest.mark.slow
def test_the_figures_and_the_table_are_written(folder, summary):
    assert sum(name.endswith(".png") for name in summary["files"]) == 10
    cases = [line.split(" | ")[0] for line in (folder / "table.md").read_text().splitlines()]
    manual = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    assert len(cases) == len(summary["computed"]) + 2
    assert all(case in manual for case in cases)


def test_the_paper_uses_only_the_public_interface():
    for path in (ROOT / "jaxmoments" / "paper").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmoments"):
                is_style = {alias.name for alias in node.names} <= {"COLOURS", "new_figure"}
                assert node.module.startswith("jaxmoments.paper") or is_style
            if isinstance(node, ast.Attribute) and node.attr.startswith("_"):
                assert node.attr == "_figures", path


X = np.geomspace(1e-3, 60, 30)
AT_X = jm.Channels(X, "Jy/sr")  # for a temperature of h / k times 1 GHz


def y_function(k):
    def eulerian(m):
        return sum((-1) ** j * math.comb(k + 1, j) * (m + 1 - j) ** k for j in range(m + 1))

    return (X / -np.expm1(-X)) ** k * sum(eulerian(m) * np.exp(-m * X) for m in range(max(k, 1)))


def spectral_functions(component, channels):
    """The spectrum of each moment, by its powers, with the factorials put back."""
    indices = [(0,) * len(component.params), *component.moments.values()]
    names = ["c.amplitude", *(f"c.coefficient_{label}" for label in component.moments)]
    spectra = jm.Model(c=component).predict(
        channels, dict(zip(names, np.eye(len(names)), strict=True))
    )
    return {
        k: f * math.prod(map(math.factorial, k))
        for k, f in zip(indices, np.transpose(spectra), strict=True)
    }


def test_y_functions_have_the_eulerian_form():
    gray = jm.GrayBody(jm.seds.H_OVER_K, weight="emissivity", order=10, fixed="temperature")
    for (k,), spectrum in spectral_functions(gray, AT_X).items():
        found = (-1) ** k * spectrum * np.expm1(X) / X**3
        np.testing.assert_allclose(found, y_function(k), rtol=1e-10)
        assert found[0] == pytest.approx(math.factorial(k), rel=1e-3)


def test_z_functions():
    gray = jm.GrayBody(jm.seds.H_OVER_K, weight="number", order=4, fixed="temperature")
    in_y = [[1], [-3, 1], [12, -8, 1], [-60, 60, -15, 1], [360, -480, 180, -24, 1]]
    for (k,), spectrum in spectral_functions(gray, AT_X).items():
        expected = sum(factor * y_function(j) for j, factor in enumerate(in_y[k]))
        np.testing.assert_allclose(spectrum * np.expm1(X) / X**3, expected, rtol=1e-10)


def test_dust_has_every_cross_term_and_a_moving_pivot():
    fixed = {"order": 3, "fixed": ("beta", "temperature")}
    dust = jm.ModifiedBlackbody(1.7, 18.0, nu0="thermal", weight="emissivity", **fixed)
    nu = X * 18 / jm.seds.H_OVER_K
    for (k, m), spectrum in spectral_functions(dust, jm.Channels(nu, "Jy/sr")).items():
        expected = X**1.7 * nu**3 / np.expm1(X) * np.log(X) ** k * (-1) ** m * y_function(m)
        np.testing.assert_allclose(spectrum, expected, rtol=1e-10)


# Appendix B: G^(l, m)_k in terms of the Gaunt factor and its derivatives, by (l, m, k).
APPENDIX_B = {
    (1, 0, 1): [-2 / 3],
    (2, 0, 1): [2 / 9, -2 / 3],
    (3, 0, 1): [-4 / 81, 2 / 9, -1 / 3],
    (4, 0, 1): [2 / 243, -4 / 81, 1 / 9, -1 / 9],
    (2, 0, 2): [2 / 9],
    (3, 0, 2): [-4 / 27, 2 / 9],
    (4, 0, 2): [14 / 243, -4 / 27, 1 / 9],
    (0, 1, 1): [1],
    (1, 1, 1): [-2 / 3, 1],
    (2, 1, 1): [2 / 9, -2 / 3, 1 / 2],
    (3, 1, 1): [-4 / 81, 2 / 9, -1 / 3, 1 / 6],
    (1, 1, 2): [-2 / 3],
    (2, 1, 2): [2 / 3, -2 / 3],
    (3, 1, 2): [-28 / 81, 2 / 3, -1 / 3],
    (0, 2, 2): [1 / 2],
    (1, 2, 2): [-2 / 3, 1 / 2],
    (2, 2, 2): [4 / 9, -2 / 3, 1 / 4],
}


@pytest.mark.slow
def test_appendix_b():
    """Each order in rho adds J_k G^(l, m)_k to the spectrum of the moment (l, m)."""
    nu, nu_ff, charge = np.geomspace(100, 6000, 12), 100.0, 2.0
    gamma = np.sqrt(3) / np.pi
    eta = (nu_ff / nu) ** gamma
    gaunt = [
        1 + np.log1p(eta),
        gamma * eta / (1 + eta),
        gamma**2 * eta / (1 + eta) ** 2,
        gamma**3 * eta * (1 - eta) / (1 + eta) ** 3,
    ]
    x = jm.seds.H_OVER_K * nu / 2.7255
    x_e = x * 2.7255 / (1e3 * (nu_ff * charge / 255.33) ** (2 / 3))

    def up_to(k):
        options = {"nu0": None, "order": 4, "fixed": ("nu_ff", "charge"), "rho_order": k}
        component = jm.model.IonicFreeFree(nu_ff, charge, **options)
        return spectral_functions(component, jm.Channels(nu, "Jy/sr"))

    spectra = [up_to(k) for k in range(3)]
    for k in (1, 2):
        j_function = (-x_e) ** k * np.exp(-x_e) / -np.expm1(-x)
        for (ell, m), spectrum in spectra[k].items():
            added = (spectrum - spectra[k - 1][ell, m]) / math.factorial(ell) / math.factorial(m)
            expected = sum(map(np.multiply, APPENDIX_B.get((ell, m, k), [0]), gaunt))
            np.testing.assert_allclose(added / j_function, expected, atol=1e-10)
