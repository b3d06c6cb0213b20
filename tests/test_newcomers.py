"""A newcomer's mistakes get the right cause and remedy."""

import healpy
import jax
import numpy as np
import pytest
import runs
import skies

import jaxmoments as jm

CMB = jm.Model(cmb=jm.CMB())
THREE = jm.Channels([70.0, 100.0, 143.0], "uK_CMB")
SPECTRUM = skies.simulate(1)[1][:, 0]


def with_a_factor():
    sed = jm.Component(lambda nu, a, alpha: a * nu**alpha, {"a": 1.3, "alpha": -1.0}, nu0=30.0)
    return jm.fit(jm.Model(radio=sed), THREE, [9.0, 4.0, 3.0], 0.1)


def in_megahertz():
    channels = jm.Channels(1e3 * skies.CHANNELS.frequencies, "uK_CMB")
    return jm.fit(skies.MODEL, channels, SPECTRUM, skies.SIGMA)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.Channels([22.8e9], "uK_CMB"), "looks like Hz"),
        (lambda: jm.Synchrotron(nu0=30e9), "looks like Hz"),
        (in_megahertz, "Frequencies are in GHz"),
        (with_a_factor, "'radio.a' is degenerate.*each component has an amplitude"),
        (lambda: jm.ModifiedBlackbody(T=20), "'T'. Choose from: beta, nu0, temperature, weight"),
        (lambda: jm.Model([jm.CMB(), jm.Synchrotron()]), "each with a name"),
        (lambda: jm.Model(jm.CMB(), sync=jm.Synchrotron()), "each with a name"),
        (lambda: jm.Synchrotron(oder=2), "Did you mean 'order'"),
        (lambda: jm.Component(lambda a, nu: nu**a, {"a": 1}, nu0=30), "Put nu first"),
        (lambda: skies.MODEL.predict(THREE, {"dust.T": 20}), "Choose from: .*dust.temperature"),
        (lambda: jm.fit(CMB, THREE, np.ones((3, 2, 5)), np.ones((3, 5)), stokes="QU"), "None]"),
        (lambda: jm.fit(CMB, THREE, [1, np.inf, 1], 1), "at 100 GHz: an infinite datum"),
        (lambda: jm.plots.corner(jm.fit(CMB, THREE, [1, 1, 1], 1)), "from jm.sample"),
    ],
)
def test_the_message(call, message):
    with pytest.raises(jm.InputError, match=message):
        call()


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 1.0317, 1e6])
@pytest.mark.parametrize("model", [CMB, skies.MODEL])
def test_unseen_in_another_unit_is_not_fitted(model, factor):
    data = skies.simulate(300)[1]
    data[4, 7] = healpy.UNSEEN * factor
    priors = skies.priors() if model is skies.MODEL else {}
    with pytest.warns(UserWarning, match="1 of 300 .* looks like UNSEEN times a factor"):
        result = jm.fit(model, skies.CHANNELS, data, skies.SIGMA, priors=priors)
    assert list(np.flatnonzero(~result.converged)) == [7]


@pytest.mark.parametrize("batch", [2, 4])
def test_a_polarised_fit_from_vmap_prints_q_and_u_apart(batch):
    data = np.broadcast_to([10.0, -1.0], (batch, 3, 2))
    rows = str(jax.vmap(lambda x: jm.fit(CMB, THREE, x, 1.0, stokes="QU"))(data)).splitlines()[2:4]
    assert [row.split()[:2] for row in rows] == [
        ["cmb.amplitude[Q]", "10"],
        ["cmb.amplitude[U]", "-1"],
    ]


def test_an_absurd_chi_square_is_remarked_on():
    assert "check the unit" in str(jm.fit(CMB, THREE, [1, 50, 1], 1))
    assert "check the unit" not in str(jm.fit(CMB, THREE, [1, 3, 1], 1))


def test_a_model_prints_what_its_moments_mean():
    assert str(jm.Model(dust=jm.ModifiedBlackbody(order=2, fixed="beta"))).splitlines()[1] == (
        "    dust=ModifiedBlackbody(beta=1.55, temperature=20, nu0=353, "
        "order={'beta': 2, 'temperature': 2}, "
        "variables={'beta': 'linear', 'temperature': 'inverse'}, fixed=('beta',)),"
    )


@pytest.mark.usefixtures("in_a_new_folder", "without_figures")
class TestRunFiles:
    SIGNAL = runs.synchrotron(np.full((3, 12), 50.0), -3.0)

    def test_noise_beside_a_unit_of_its_own(self, capsys):
        runs.run(runs.write_maps(self.SIGNAL, noise='sigma = 0.1\nunit = "mK_RJ"'))
        assert "`sigma` is read in uK_RJ" in capsys.readouterr().err

    def test_maps_without_polarisation(self, capsys):
        text = runs.write_maps(self.SIGNAL[:, :1])
        assert "Give a file with polarisation" in runs.failure(capsys, text)

    def test_a_prior_without_its_kind(self, capsys):
        text = runs.write_maps(self.SIGNAL) + '[priors]\n"sync.beta" = [-3, 0.3]'
        assert "{ normal = " in runs.failure(capsys, text)

    def test_a_transposed_table(self, capsys):
        np.savetxt("wide.txt", [runs.NU, runs.NU**-3, runs.NU**0])
        text = f'[data]\nunit = "K_RJ"\ntable = "wide.txt"\n{runs.COMPONENT}'
        assert "begin each row with its name" in runs.failure(capsys, text)
