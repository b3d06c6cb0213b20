"""Taking limits for 3 sigma does little harm if they are 2 or 5."""

import numpy as np
import pytest

import jaxmoments as jm


@pytest.mark.parametrize("true", [2, 5])
def test_the_index_hardly_moves(true):
    nu, model = 2.0 ** np.arange(8), jm.Model(p=jm.PowerLaw(-0.7, nu0=4.0))
    values = 2 * (nu[:, None] / 4) ** -0.7 + np.random.default_rng(0).normal(0, 0.1, (8, 4000))
    is_limit, data = values < 0.1 * true, np.maximum(values, 0.1 * true)
    right, assumed = (
        jm.fit(model, jm.Channels(nu, "Jy"), data, sigma, upper_limits=is_limit)
        for sigma in (np.full(data.shape, 0.1), np.where(is_limit, data / 3, 0.1))
    )
    shift = (assumed.params["p.alpha"] - right.params["p.alpha"]) / right.errors["p.alpha"]
    assert abs(shift.mean()) < 0.1
    assert (assumed.errors["p.alpha"] / right.errors["p.alpha"]).mean() == pytest.approx(
        1, abs=0.02
    )
