"""Hamimeche and Lewis's likelihood, and the datasets that ask for it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import linalg

import jaxmoments as jm
from jaxmoments.analysis import BandPowers, TensorLikelihood

# r, a_lens, A_d, beta_d, alpha_d, A_s, beta_s, alpha_s, epsilon. Then Cobaya 3.6.2's -2 ln L for
# all maps, that for BK15's own three in five bins, and the Gaussian chi-square.
COBAYA = {
    (0, 1, 3, 1.59, -0.42, 1, -3.1, -0.6, 0.2): (744.9421, 30.8495, 795.3448),
    (0.02, 1, 4.7, 1.6, -0.58, 1.5, -3.0, -0.27, -0.38): (734.7292, 24.6859, 786.9569),
}


def their_model(channels, templates, point):
    r, a_lens, a_dust, beta_dust, alpha_dust, a_sync, beta_sync, alpha_sync, epsilon = point
    ell, lensing, tensor = templates[2:].T

    def field(component, power, alpha):
        sed = jm.Model(f=component).predict(channels, {"f.amplitude": 1.0})
        return np.outer(sed, np.sqrt(power * (ell / 80) ** alpha))

    dust = field(jm.ModifiedBlackbody(beta_dust, 19.6, nu0=353.0), a_dust, alpha_dust)
    sync = field(jm.Synchrotron(beta_sync, nu0=23.0), a_sync, alpha_sync)
    total = dust[:, None] * (dust + epsilon * sync) + sync[:, None] * (sync + epsilon * dust)
    total += a_lens * lensing + r * tensor
    return np.pad(total * 2 * np.pi / (ell * (ell + 1)), [(0, 0), (0, 0), (2, 0)])


@pytest.mark.slow
def test_bk15_gives_cobayas_values(real_data):
    path, templates = (
        real_data / "bk15/BK15_BB.dataset",
        np.loadtxt(real_data / "bk15/templates.txt"),
    )
    whole, gaussian = (jm.io.read_bicep_keck(path, likelihood=own) for own in (None, "gaussian"))
    maps = ["BK15_220_B", "BK15_95_B", "BK15_150_B"]
    few = jm.io.read_bicep_keck(path, maps=maps, bins=range(5))
    assert whole.values.shape == (12, 12, 9) and whole.likelihood == "hamimeche_lewis"
    for point, expected in COBAYA.items():
        found = [
            -2 * own.log_likelihood(their_model(own.channels, templates, point))
            for own in (whole, few, gaussian)
        ]
        found[2] += 2 * gaussian._log_norm
        np.testing.assert_allclose(found, expected, atol=0.02, rtol=0)


def positive(rng, size=3, bins=2):
    root = rng.normal(size=(size, 3 * size, bins))
    return np.einsum("ikb,jkb->ijb", root, root)


def band_powers(values, noise, fiducial, covariance):
    channels, windows = jm.Channels([90.0, 150.0, 220.0], "uK_CMB"), np.eye(2)
    options = {"likelihood": "hamimeche_lewis", "noise": noise, "fiducial": fiducial}
    return BandPowers(channels, values, windows, covariance=covariance, **options)


def with_scipy(values, noise, fiducial, covariance, model):
    rows = []
    for data, own, theory in np.moveaxis(np.array([values, fiducial, model]) + noise, -1, 0):
        root, outer = linalg.inv(linalg.sqrtm(theory)), linalg.sqrtm(own)
        g = linalg.funm(
            root @ data @ root, lambda e: np.sign(e.real - 1) * (2 * (e - np.log(e) - 1)) ** 0.5
        )
        rows.append((outer @ g @ outer)[np.triu_indices(len(data))])
    vector = np.transpose(rows).ravel()
    return -vector @ linalg.solve(covariance.reshape(len(vector), -1), vector) / 2


def random_problem(seed):
    rng = np.random.default_rng(seed)
    return (
        *(positive(rng) for _ in range(3)),
        positive(rng, 12, 1).reshape(6, 2, 6, 2),
        positive(rng),
    )


@given(st.integers(0, 2**31), st.sampled_from([0.02, 1.0]))
def test_the_likelihood_and_its_slope_against_scipy(seed, distance):
    *given, direction = random_problem(seed)
    data, model = band_powers(*given), given[0] + distance * direction
    value, gradient = jax.value_and_grad(data.log_likelihood)(model)
    assert value == pytest.approx(with_scipy(*given, model), rel=1e-8)
    ends = [with_scipy(*given, model + step * direction) for step in (-1e-5, 1e-5)]
    assert (gradient * direction).sum() == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-5)


def test_equal_eigenvalues_and_models_that_are_not_positive():
    values, noise, _, covariance, _ = random_problem(0)
    data = band_powers(values, noise, values, covariance)
    both = jax.jit(jax.value_and_grad(data.log_likelihood))
    value, gradient = both(values)
    assert abs(value) < 1e-20 and abs(gradient).max() < 1e-10

    def scaled(factor):  # which leaves every eigenvalue the same
        return factor * (values + noise) - noise

    slope = jax.grad(lambda factor: data.log_likelihood(scaled(factor)))(1.5)
    ends = [float(data.log_likelihood(scaled(factor))) for factor in (1.5 - 1e-6, 1.5 + 1e-6)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-6, rel=1e-7)
    value, gradient = both(scaled(-1.0))
    assert value == -jnp.inf and not gradient.any()


def test_what_the_likelihood_cannot_take_is_refused():
    values, noise, fiducial, covariance, _ = random_problem(0)
    data = band_powers(values, noise, fiducial, covariance)
    with pytest.raises(jm.InputError, match=r"`values` plus the noise must be positive.* bin 0"):
        data.with_values(-2 * noise)
    with pytest.raises(jm.InputError, match="Give `noise` and `fiducial`"):
        band_powers(values, None, fiducial, covariance)
    with pytest.raises(jm.InputError, match="need a Gaussian likelihood"):
        TensorLikelihood(jm.Model(s=jm.Synchrotron()), data, lensing=np.ones(2), tensor=np.ones(2))


NAMES = ["x90_E", "x90_B", "x150_E", "x150_B"]


@pytest.fixture
def release(tmp_path):
    """With E maps, noise in the data, and another order of spectra in each file."""
    rng, pairs = (
        np.random.default_rng(0),
        list(itertools.combinations_with_replacement(range(4), 2)),
    )
    truth = {key: positive(rng, 4, 3) for key in ("hat", "noise", "fiducial")}
    truth |= {"windows": rng.random((4, 4, 3, 8)), "covariance": positive(rng, 30, 1)[..., 0]}
    truth["windows"] += truth["windows"].swapaxes(0, 1)
    lines = [f"map_names = {' '.join(NAMES)}", "map_fields = E B E B", "like_approx = HL  # or not"]
    lines += ["nbins = 3", "cl_lmin = 2", "cl_lmax = 6", "cl_hat_includes_noise = T"]
    lines += ["bin_window_files = w%u.txt", "covmat_fiducial = covariance.txt"]

    def shuffled(key):
        order = rng.permutation(10)
        own = [pairs[k][:: rng.choice([1, -1])] for k in order]
        lines.append(f"{key} = {' '.join(f'{NAMES[i]}x{NAMES[j]}' for i, j in own)}")
        return order, tuple(np.transpose(own))

    for key in ("hat", "noise", "fiducial"):
        table = truth[key] + truth["noise"] * (key == "hat")
        np.savetxt(tmp_path / key, np.c_[1:4, table[shuffled(f"cl_{key}_order")[1]].T], header="a")
        lines.append(f"cl_{key}_file = {key}")
    for number, rows in enumerate(
        truth["windows"][shuffled("bin_window_in_order")[1]].swapaxes(0, 1)
    ):
        np.savetxt(tmp_path / f"w{number + 1}.txt", np.c_[0:8, rows.T])
    places = np.add.outer(np.arange(3), 3 * shuffled("covmat_cl")[0]).ravel()
    np.savetxt(tmp_path / "covariance.txt", truth["covariance"][np.ix_(places, places)])
    for name in NAMES:
        np.savetxt(tmp_path / name, np.c_[float(name[1:-2]) + np.r_[-5:6], np.ones(11)])
        lines.append(f"bandpass[{name}] = {name}")
    (path := tmp_path / "a.dataset").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    return path, truth


def test_any_maps_and_bins_of_another_release(release):
    (path, truth), maps, bins = release, [3, 0, 1], [2, 0]
    data = jm.io.read_bicep_keck(path, maps=[NAMES[k] for k in maps], bins=bins)
    np.testing.assert_allclose(data.channels.frequencies, [150, 90, 90])
    assert data.names == ("x150_B", "x90_E", "x90_B") and data.modes == "BEB"
    own = {key: truth[key][np.ix_(maps, maps, bins)] for key in list(truth)[:4]}
    numbers = np.zeros((4, 4), int)
    numbers[np.triu_indices(4)] = range(10)
    pairs = np.maximum(numbers, numbers.T)[np.ix_(maps, maps)][np.triu_indices(3)]
    places = np.add.outer(3 * pairs, bins).ravel()
    ell, spectra = np.arange(8), 0.02 * (1 + np.eye(3)[..., None] + np.zeros(8))
    model = (own["windows"] * (spectra * ell * (ell + 1) / (2 * np.pi))[:, :, None])[..., 2:7].sum(
        -1
    )
    given = own["hat"], own["noise"], own["fiducial"], truth["covariance"][np.ix_(places, places)]
    assert data.log_likelihood(spectra) == pytest.approx(with_scipy(*given, model), rel=1e-9)
    np.testing.assert_allclose(jm.io.read_bicep_keck(path).values, truth["hat"][1::2, 1::2])


def test_included_keys_and_the_files_own_choice(release):
    (path := release[0].with_name("b.dataset")).write_text("DEFAULT(a.dataset)\nUSE_MAX = 2\n")
    assert jm.io.read_bicep_keck(path).values.shape == (2, 2, 2)


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("", {"maps": ["x90B"]}, "Did you mean 'x90_B'"),
        ("", {"bins": [3]}, "from 0 to 2"),
        ("", {"bins": 2}, "must list whole numbers"),
        ("INCLUDE(b.dataset)", {}, "includes itself"),
        ("nbins = 2", {}, "there should be 20 finite numbers"),
        ("nbins = 4", {}, "one row for each of the numbers 1 to 4"),
        ("cl_lmax = 9", {}, "one row for each of the numbers 2 to 9"),
        ("cl_hat_order = x90_Bxx90_B", {}, "must list x90_Bxx150_B once"),
        ("cl_hat_includes_noise = yes", {}, "must be T or F"),
        ("bin_window_out_order = x90_Bxx90_B", {}, "carry one spectrum into another"),
        ("bin_window_files = w1.txt", {}, "needs %u"),
        ("calibration_param = cal", {}, "cannot be applied"),
        ("like_approx = exact", {}, "like_approx"),
        ("cl_noise_file = absent", {}, "does not exist"),
        (f"INCLUDE({'x' * 300})", {}, "does not exist"),
        ("nbins 3", {}, "line 1: write `key = value`"),
    ],
)
def test_bad_datasets_are_refused(release, line, options, message):
    (path := release[0].with_name("b.dataset")).write_text(f"{line}\nDEFAULT(a.dataset)\n")
    with pytest.raises(jm.InputError, match=message):
        jm.io.read_bicep_keck(path, **options)
