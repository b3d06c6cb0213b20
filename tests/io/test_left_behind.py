"""A call that gets a table's data without its limits or its calibration is refused."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmoments as jm

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

MODEL = jm.Model(radio=jm.PowerLaw(-0.5, nu0=4.0))


@pytest.fixture
def table():
    Path("t").write_text("nu,flux,err,cal (%)\n1,2,0.1,5\n4,1,0.1,5\n9,0.7,0.1,5\n16,<3,1,5\n")
    return jm.io.read_photometry("t", "Jy", columns={"calibration": 4})


@pytest.mark.parametrize("call", [jm.fit, jm.sample])
@pytest.mark.parametrize(
    "changed", [lambda x: x, lambda x: 1e3 * x, np.ndarray.copy, lambda x: x[::-1], lambda x: x.T]
)
def test_it_is_refused(table, call, changed):
    arguments = MODEL, table.channels, changed(table.data), table.sigma
    options = {"key": 0} if call is jm.sample else {}
    with pytest.raises(jm.InputError, match="upper_limits="):
        call(*arguments, calibration=table.calibration, **options)
    with pytest.raises(jm.InputError, match="calibration="):
        call(*arguments, upper_limits=table.upper_limits, **options)


def test_they_may_be_left_out_on_purpose(table):
    stated = jm.fit(
        MODEL, table.channels, table.data, table.sigma, upper_limits=False, calibration=0
    )
    plain = jm.fit(MODEL, table.channels, np.asarray(table.data), table.sigma)
    assert stated.params["radio.alpha"] == pytest.approx(plain.params["radio.alpha"])
    detections = jm.Channels([1.0, 4.0, 9.0], "Jy"), table.data[~table.upper_limits], 0.1
    assert jm.fit(MODEL, *detections, calibration=0).chi2 < 0.1


def test_marked_data_act_as_any_array(table):
    data, plain = table.data, np.array([2, 1, 0.7, 3])
    for function in np.sum, np.max, np.log, np.median, lambda x: 2 * x, lambda x: x[0], repr:
        assert np.all(function(data) == function(plain))
    np.testing.assert_array_equal(jax.jit(lambda x: x > 1)(data), plain > 1)
    assert type(pickle.loads(pickle.dumps(data))) is np.ndarray
