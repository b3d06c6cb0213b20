"""Every kind of masked array marks gaps, in every argument that takes a map."""

import numpy as np
import pytest
from astropy import units
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked

import jaxmoments as jm

MODEL = jm.Model(s=jm.Synchrotron(-3.0, nu0=30.0))
CHANNELS = jm.Channels([20.0, 30.0, 44.0, 70.0], "uK_RJ")
DATA = np.outer((CHANNELS.frequencies / 30) ** -2.8, [100.0, 200.0, 300.0])
IS_BAD = np.arange(12).reshape(4, 3) == 4
KINDS = {
    "numpy": np.ma.masked_array,
    "astropy": Masked,
    "rows": lambda values, mask: list(map(Masked, values, mask)),
    "columns": lambda values, mask: [
        MaskedColumn(v, mask=m) for v, m in zip(values, mask, strict=True)
    ],
    "quantity": lambda values, mask: Masked(values * units.uK, mask),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_masked_datum_or_sigma_is_a_gap(kind):
    spoilt, masked = np.where(IS_BAD, 1e4, DATA), KINDS[kind]
    for data, sigma in ((masked(spoilt, IS_BAD), 1.0), (spoilt, masked(np.ones((4, 3)), IS_BAD))):
        result = jm.fit(MODEL, CHANNELS, data, sigma)
        np.testing.assert_allclose(result.params["s.beta"], -2.8, atol=1e-6)
        assert list(result.dof) == [2, 1, 2]


def test_masked_labels_pivots_and_flags():
    last = np.array([False, False, True])
    shared = jm.fit(MODEL, CHANNELS, DATA, 1.0, shared={"s.beta": Masked(np.zeros(3, int), last)})
    assert list(shared.status) == [0, 0, jm.Status.NO_DATA]
    signal = MODEL.predict(CHANNELS, {"s.amplitude": Masked(np.ones(3), last)})
    np.testing.assert_array_equal(np.isnan(signal[0]), last)
    limits = jm.fit(MODEL, CHANNELS, DATA, 1.0, upper_limits=Masked(IS_BAD, IS_BAD))
    assert list(limits.dof) == [2, 2, 2]
