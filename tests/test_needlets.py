"""The needlet ILC, against plain sums over pixels and modes, simulations, and WMAP."""

import healpy
import jax
import needlet_sky
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxmoments as jm
from jaxmoments import analysis
from jaxmoments.analysis import needlet_ilc
from jaxmoments.analysis._needlets import _grids, _plan, _scale

NSIDE, LMAX = 32, 64
ELL, PIXELS = np.arange(LMAX + 1), 12 * NSIDE**2
LONGITUDE, LATITUDE = healpy.pix2ang(NSIDE, np.arange(PIXELS), lonlat=True)
CHANNELS = jm.Channels([30.0, 44.0, 70.0, 100.0, 143.0, 217.0, 353.0], "uK_CMB")
MODEL = jm.Model(
    cmb=jm.CMB(),
    dust=jm.ModifiedBlackbody(order={"beta": 1}, fixed="temperature"),
    sync=jm.Synchrotron(),
)
SPECTRA = {name: np.asarray(s) for name, s in analysis.moment_spectra(MODEL, CHANNELS).items()}
RED = (ELL > 1) * 2 * np.pi / np.maximum(ELL * (ELL + 1), 1)
BEAMS = np.array([200.0, 170.0, 150.0, 130.0, 120.0, 110.0, 100.0])


def drawn(rng, spectrum, fields=1):
    ell, m = healpy.Alm.getlm(len(spectrum) - 1)
    real, imaginary = rng.normal(size=(2, fields, len(ell)))
    return np.sqrt(spectrum[ell]) * np.where(m > 0, (real + 1j * imaginary) / 2**0.5, real)


def as_map(modes, fwhm=0.0, nside=NSIDE):
    lmax = healpy.Alm.getlmax(modes.shape[-1])
    if len(modes) == 1:
        return healpy.alm2map(modes[0], nside, lmax, fwhm=np.radians(fwhm / 60))
    return needlet_sky.through_beam(modes, nside, fwhm)


def simulated(seed=0, fields=1, fwhm=0.0, nsides=NSIDE, noise=1.0):
    """The CMB's modes, and each channel's CMB, foregrounds and noise. Beams act on all three."""
    rng = np.random.default_rng(seed)
    powers = 1e3, 1e5, 1e3, 1e4
    cmb, *others = (
        np.multiply.outer(spectrum, drawn(rng, power * RED, fields))
        for spectrum, power in zip(SPECTRA.values(), powers, strict=True)
    )
    white = np.array([drawn(rng, 1e-3 * noise**2 * (ELL > 1), fields) for _ in cmb])
    each = np.broadcast_to(fwhm, len(cmb)), np.broadcast_to(nsides, len(cmb))
    return cmb[0], *(list(map(as_map, part, *each)) for part in (cmb, sum(others), white))


def total(*parts):
    return [sum(own) for own in zip(*parts, strict=True)]


def clean(maps, model=MODEL, **options):
    return needlet_ilc(model, CHANNELS, maps, **{"fwhm": 0.0, "lmax": LMAX} | options)


@pytest.fixture(scope="module")
def maps():
    return np.array(total(*simulated()[1:]))


@pytest.fixture(scope="module")
def cleaned(maps):
    return clean(maps)


@given(st.integers(5, 10**6), st.integers(2, 6000), st.sampled_from([0, 2]), st.integers(0, 7000))
def test_default_scales_cover_every_multipole_and_hold_their_modes(modes, lmax, spin, loss):
    peaks = _plan.default_peaks(modes, lmax, spin, loss)
    windows = _plan.cosine_windows(peaks, lmax)
    np.testing.assert_allclose((windows**2).sum(axis=0), 1, atol=1e-14)
    assert len(peaks) == 1 or (_plan.modes_in(windows, spin) >= modes).all()


@given(st.floats(1e-7, 1), st.integers(2, 6000))
def test_a_grid_holds_its_multipoles_with_little_to_spare(share, lmax):
    cells, stride = _scale.grid_for(share, lmax)
    assert lmax < cells * stride <= max(1.5 * lmax, 16)


def test_needlets_are_the_filtered_map_and_add_up_to_it():
    modes, rows = drawn(np.random.default_rng(0), np.ones(13))[0], 16
    windows, back = _plan.cosine_windows([0, 4, 9], 12), 0
    for window in windows:
        values = _grids.needlets([modes], window, rows, np.arange(rows))[0]
        back += _grids.modes_of(values, window)
        direct = healpy.alm2map(healpy.almxfl(modes, window), 256)
        np.testing.assert_allclose(
            values[5, 7], healpy.get_interp_val(direct, *np.array([5.5, 7.5]) * np.pi / rows), 2e-3
        )
    np.testing.assert_allclose(back, modes, atol=1e-12)


def test_local_means_are_sums_under_the_kernel_and_ignore_what_is_beyond_it():
    rows, share = 24, 0.02
    theta, phi = np.meshgrid(*((np.arange(n) + 0.5) * np.pi / rows for n in (rows, 2 * rows)))
    points = healpy.ang2vec(theta.T.ravel(), phi.T.ravel())
    seen = _scale.areas(rows) * np.ones(2 * rows)
    values = np.random.default_rng(0).uniform(1, 2, seen.shape)
    values[rows // 2] *= 1e20
    kernel = np.maximum(1 - (1 - points @ points.T) / (6 * share * 1.02), 0) ** 2 * seen.ravel()
    expected = kernel @ values.ravel() / kernel.sum(axis=1)
    found = _scale.Kernels(seen, share).means((seen * values)[..., None])
    assert (expected < 2).any()
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-9)


def test_a_kernel_holds_its_share_of_the_sky_beside_a_mask_and_within_it():
    rows, share = 16, 0.03
    seen = _scale.areas(rows) * (np.arange(2 * rows) < 10)
    each_cell = np.diag(seen.ravel()).reshape(*seen.shape, -1)
    kernels = _scale.Kernels(seen, share).means(each_cell).reshape(seen.size, -1)
    np.testing.assert_allclose(kernels.sum(axis=0), 1)
    peaks = (kernels[seen.ravel() > 0] / seen[seen > 0][:, None]).max(axis=0)
    assert kernels.min() > -1e-14 and 0.9 / share < peaks.max() < (1 + 1e-9) / share


def test_one_scale_of_the_whole_sky_is_the_harmonic_ilc():
    maps = np.array(total(*simulated(fields=2)[1:]))
    with pytest.warns(jm.AccuracyWarning, match="too few modes for a bias of 0.00%.*0.11%"):
        found = clean(maps, stokes="QU", peaks=[0], bias=1e-6)
    expected = analysis.ilc(MODEL, CHANNELS, maps, stokes="QU", bins=[2, LMAX + 1])
    np.testing.assert_allclose(found.bias, 1.5 * 3 / ((LMAX + 1) ** 2 - 4))
    assert np.std(found.map - expected.map) < 0.03 * np.std(found.map - simulated(fields=2)[1][0])
    np.testing.assert_allclose(found.rms_penalty, expected.rms_penalty, rtol=1e-2)


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_the_response_is_one_and_zero_in_every_pixel_and_scale(stokes):
    truth, cmb, foregrounds, noise = simulated(fields=len(stokes), fwhm=BEAMS)
    found = clean(total(cmb, foregrounds, noise), stokes=stokes, fwhm=BEAMS, bias=0.1)
    assert found.fwhm == 100 and len(found.windows) > 2 and found.response_error.max() < 1e-8
    for scale in range(len(found.windows)):
        weights = found.weights(scale, nside=NSIDE)
        assert scale == 0 or np.ptp(weights[3], axis=-1).min() > 1e-3
        for name, spectrum in SPECTRA.items():
            assert (
                np.abs(np.tensordot(spectrum, weights, 1) - (name == "cmb.amplitude")).max() < 1e-8
            )
    # What is left is the error of HEALPix's transforms.
    expected = as_map(truth, 100.0)
    assert np.std(found.apply(cmb) - expected) < 1e-4 * expected.std()
    assert np.std(found.apply(foregrounds)) < 1e-5 * np.std(foregrounds[-1])
    if stokes == "QU":
        beam = healpy.gauss_beam(np.radians(100 / 60), LMAX, pol=True)[:, 1]
        for own, modes in zip(found.e_and_b, truth, strict=True):
            assert np.corrcoef(own, as_map(healpy.almxfl(modes, beam)[None]))[0, 1] > 0.97


@pytest.mark.usefixtures("transforms_on_one_thread")
def test_apply_is_linear_gives_the_map_and_takes_splits(maps):
    _, *parts = simulated()
    cleaned = clean(maps)
    np.testing.assert_array_equal(cleaned.apply(maps), cleaned.map)
    np.testing.assert_allclose(cleaned.apply(np.array(parts)).sum(axis=0), cleaned.map, atol=1e-9)
    with pytest.raises(jm.InputError, match="nsides"):
        cleaned.apply(maps[:, : PIXELS // 4])
    assert "removes dust.amplitude, dust.coefficient_beta1, sync.amplitude" in repr(cleaned)


def test_parts_give_the_same_map_and_progress_adds_up(maps, cleaned, monkeypatch):
    monkeypatch.setattr(_scale, "_BYTES_HELD", 100_000)
    monkeypatch.setattr(_grids, "_PIXELS_AT_A_TIME", 1000)
    monkeypatch.setattr("jaxmoments.analysis._needlets._solving._NUMBERS_AT_A_TIME", 5000)
    shares = []
    found = clean(maps, mask=np.full(12 * 8**2, 3.0), progress=shares.append)
    np.testing.assert_allclose(found.map, cleaned.map, atol=1e-6)
    assert len(shares) > len(maps) and sum(shares) == pytest.approx(1)


def test_units_zero_levels_and_float32_do_not_matter(maps, cleaned):
    shifted = clean(maps + np.arange(7.0)[:, None] * 1e4).map - cleaned.map
    assert np.ptp(shifted) < 1e-5
    channels = jm.Channels(CHANNELS.frequencies, "MJy/sr")
    converted = maps * np.asarray(CHANNELS.factor_to("MJy/sr"))[:, None]
    with jax.enable_x64(False):
        found = needlet_ilc(MODEL, channels, converted, fwhm=0.0, lmax=LMAX)
    scale = (
        analysis.moment_spectra(MODEL, channels)["cmb.amplitude"] / CHANNELS.factor_to("MJy/sr")
    )[0]
    np.testing.assert_allclose(found.map * float(scale), cleaned.map, atol=1e-5)


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_the_spectrum_is_recovered_within_the_bias(stokes):
    """With noise so low that chance correlations are the whole error."""
    edges, bias, ratios = [2, 12, 24, 48, LMAX + 1], 0.06, []
    shape = RED if stokes == "I" else 1.0 * (ELL > 1)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        _, _, foregrounds, noise = simulated(seed, len(stokes), noise=1e-3)
        cmb = as_map(drawn(rng.spawn(1)[0], 1e3 * shape, len(stokes)))
        found = clean(cmb + foregrounds + noise, stokes=stokes, bias=bias, remove=[])
        spectra = analysis.measure_spectra([found.map, cmb], lmax=LMAX, iterations=1)
        flat = np.array([spectra[0, 0], spectra[1, 1]]) * (2 * ELL + 1) / np.where(shape, shape, 1)
        powers = np.add.reduceat(flat, edges[:-1], axis=-1)
        ratios.append((powers[0] / powers[1]).reshape(-1, len(edges) - 1))
    assert (found.bias == bias).all()
    losses = 1 - np.concatenate(ratios)
    mean, error = losses.mean(axis=0), losses.std(axis=0, ddof=1) / len(losses) ** 0.5
    assert bias / 2 < np.average(mean, weights=np.diff(np.square(edges))) < bias
    # In E and B, foregrounds that are redder than the CMB move the loss to the lowest multipoles.
    assert (mean < bias + 2 * error)[0 if stokes == "I" else 2 :].all() and mean.max() < 1.5 * bias


def test_channels_drop_out_by_their_beams_and_their_pixels():
    fwhm, nsides = np.array([700.0, *BEAMS[1:]]), [32, 32, 16, 32, 32, 32, 32]
    truth, cmb, *others = simulated(fwhm=fwhm, nsides=nsides)
    options = {"fwhm": fwhm, "peaks": [0, 16, 30, 40], "bias": 0.1, "pixel_window": False}
    found = clean(total(cmb, *others), **options)
    assert found.used[:, 0].tolist() == [True, True, True, False]
    assert found.used[:, 2].tolist() == [True, True, False, False]
    assert not found.weights(-1)[[0, 2]].any() and found.weights(0)[[0, 2]].all()
    expected = as_map(truth, 100.0)
    assert np.std(found.apply(cmb) - expected) < 0.02 * expected.std()

    model = MODEL.with_order({"dust": {"beta": 2}, "sync": 1})
    with pytest.raises(
        jm.fitting.DegenerateError, match=r"31 to 64, too few .* 5, for 6 .*`lmax` to 42"
    ):
        clean(total(cmb, *others), model, **options)
    fewer = clean(total(cmb, *others), model, remove={0: None, 35: ["dust.*"]}, **options)
    assert [len(names) for names in fewer.removed] == [5, 5, 5, 3]
    assert np.abs(SPECTRA["sync.amplitude"] @ fewer.weights(2)).max() < 1e-8
    assert np.abs(SPECTRA["sync.amplitude"] @ fewer.weights(3)).max() > 1e-6
    with pytest.warns(UserWarning, match="70 GHz takes no part"):
        clean(total(cmb, *others), fwhm=fwhm, peaks=[0, 40], pixel_window=False)


def test_measured_beams_and_another_beam_for_the_result():
    truth, *parts = simulated(fwhm=BEAMS)
    tables = [healpy.gauss_beam(np.radians(width / 60), 100) for width in BEAMS]
    found = clean(total(*parts), fwhm=None, beams=tables, output_fwhm=300.0)
    expected = clean(total(*parts), fwhm=BEAMS, output_fwhm=300.0)
    np.testing.assert_allclose(found.map, expected.map, atol=1e-6)
    np.testing.assert_allclose(found.apply(parts[0]), as_map(truth, 300.0), atol=0.01)


def test_the_windows_of_larger_pixels_are_corrected():
    modes = drawn(np.random.default_rng(0), RED[:25])
    fine = as_map(modes, nside=128)
    cmb = [healpy.ud_grade(fine, nside) for nside in (16, 16, 16, 32, 32, 32, 32)]
    data = total(cmb, simulated(nsides=[16] * 3 + [32] * 4, noise=0.01)[-1])
    errors = [
        np.std(clean(data, lmax=24, pixel_window=is_set).apply(cmb) - cmb[-1]) / fine.std()
        for is_set in (True, False)
    ]
    assert errors[0] < errors[1] / 2


def test_any_component_can_be_kept(maps):
    found = clean(maps, keep="dust", remove=["cmb.*", "sync.*"])
    dust = as_map(drawn(np.random.default_rng(1), RED))
    np.testing.assert_allclose(
        found.apply(np.outer(SPECTRA["dust.amplitude"], dust)), dust, atol=0.01
    )
    assert np.abs(found.apply(np.outer(SPECTRA["cmb.amplitude"], dust))).max() < 1e-8


def test_pivots_may_be_maps(maps):
    model, north = MODEL.with_order(0), LATITUDE > 0
    beta = np.where(north, 1.3, 1.8)
    beta[[3, 4]] = np.nan, healpy.UNSEEN
    dust = as_map(drawn(np.random.default_rng(1), 1e6 * RED * (ELL > 20)))
    params = {"cmb.amplitude": 0.0, "sync.amplitude": 0.0, "dust.amplitude": dust}
    emitted = np.asarray(model.predict(CHANNELS, params | {"dust.beta": np.where(north, 1.3, 1.8)}))
    local = clean(maps, model.with_pivots({"dust.beta": beta}))
    far = (np.abs(LATITUDE) > 30) & (LATITUDE < 75)
    for value, side in (1.3, north), (1.8, ~north):
        spectrum = analysis.moment_spectra(model, CHANNELS, {"dust.beta": value})["dust.amplitude"]
        for scale in range(len(local.windows)):
            response = np.asarray(spectrum) @ local.weights(scale, nside=NSIDE)
            assert np.abs(response[far & side]).max() < 1e-8
    plain = clean(maps, model)
    assert local.apply(emitted)[far].std() < 0.1 * plain.apply(emitted)[far].std()
    flat = clean(
        maps, model.with_pivots({"dust.beta": np.full(12, model.components["dust"].params["beta"])})
    )
    np.testing.assert_allclose(flat.map, plain.map, atol=1e-6)


def test_a_mask_keeps_pixels_out_of_the_covariance_alone(maps):
    """The junk is of small scales, since the needlets of the largest reach across any mask."""
    band = 1e4 * RED * ((ELL > 40) & (ELL < 50))
    junk = [as_map(drawn(np.random.default_rng(k), band)) for k in range(len(maps))]
    spoilt, mask = maps + junk * np.exp(-(((LATITUDE + 90) / 30) ** 2)), LATITUDE > -10
    masked, whole = (clean(maps, mask=own) for own in (mask, None))
    assert np.isfinite(masked.map).all() and (masked.bias == 0.03).all()
    changes = [
        np.std(clean(spoilt, mask=own).weights(-1) - before.weights(-1))
        for own, before in ((mask, masked), (None, whole))
    ]
    assert changes[0] < changes[1] / 5


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_gaps_stay_gaps_and_spoil_nothing_else(stokes):
    truth, *parts = simulated(fields=len(stokes), fwhm=BEAMS)
    maps, expected = np.array(total(*parts)), as_map(truth, 100.0)
    whole = clean(maps, stokes=stokes, fwhm=BEAMS)
    maps[2, ..., np.abs(LATITUDE) < 15] = healpy.UNSEEN
    maps[5, ..., 1000], maps[6, ..., 11_000] = np.nan, np.inf
    found = clean(maps, stokes=stokes, fwhm=BEAMS)
    is_gap = (np.abs(LATITUDE) < 15) | np.isin(np.arange(PIXELS), [1000, 11_000])
    assert (np.isnan(found.map) == is_gap).all()
    assert (np.isnan(found.apply(parts[0])) == is_gap).all()
    far = ~is_gap & (np.abs(LATITUDE) > 25)
    errors = [np.std((own.map - expected)[..., far]) for own in (found, whole)]
    assert errors[0] < 1.3 * errors[1]


def test_singular_covariances_give_a_sane_map():
    """No noise, one channel twice, and a source a million times the CMB."""
    _, cmb, foregrounds, _ = simulated()
    source = 1e8 * np.exp(
        -((healpy.rotator.angdist([LONGITUDE, LATITUDE], [0, 0], True) / 0.1) ** 2)
    )
    maps = np.array(total(cmb, foregrounds)) + np.outer(SPECTRA["sync.amplitude"], source)
    order = [0, 1, 2, 3, 4, 5, 5]
    channels = jm.Channels(CHANNELS.frequencies[order], "uK_CMB")
    found = needlet_ilc(MODEL, channels, maps[order], fwhm=0.0, lmax=LMAX, remove=[])
    assert found.response_error.max() < 1e-8
    assert np.std(found.map - cmb[0]) < 0.2 * cmb[0].std()
    assert all(np.abs(found.weights(k)).max() < 30 for k in range(len(found.windows)))


@pytest.fixture(scope="module")
def litebird():
    return needlet_sky.simulate(64, seed=0)


@pytest.mark.slow
def test_removing_moments_cuts_the_foregrounds_in_b(litebird):
    model, options = needlet_sky.MODEL.with_order(1), {"fwhm": needlet_sky.FWHM, "lmax": 128}
    plain, constrained = (
        needlet_ilc(model, needlet_sky.CHANNELS, litebird.maps, stokes="QU", remove=own, **options)
        for own in ([], None)
    )
    before, after = (
        needlet_sky.b_power(own.apply(litebird.foregrounds), own.fwhm, 128)
        for own in (plain, constrained)
    )
    assert after < before / 3


@pytest.mark.parametrize("lmax", [None, 300])
def test_wmap_is_as_close_to_smica_as_pyilc_is(real_data, lmax):
    files = (f"wmap9/wmap_band_smth_imap_r7_9yr_{band}_v5.fits" for band in "K Ka Q V W".split())
    maps = [1e3 * healpy.read_map(real_data / file, dtype=float) for file in files]
    smica = healpy.read_map(real_data / "planck2015" / "CMB_I_SMICA_128_R2.00.fits", dtype=float)
    smica = 1e6 * healpy.smoothing(smica, fwhm=np.radians(1))
    latitude = np.abs(healpy.pix2ang(128, np.arange(smica.size), lonlat=True)[1])
    channels = jm.Channels([22.8, 33.0, 40.7, 60.7, 93.5], "uK_CMB")
    found = needlet_ilc(jm.Model(cmb=jm.CMB()), channels, maps, fwhm=60.0, lmax=lmax).map
    difference, high = found - smica, latitude > 30
    assert np.abs(difference[latitude > 80]).max() < 100
    if lmax is None:
        assert np.corrcoef(found[high], smica[high])[0, 1] > 0.9909
        assert difference[high].std() < 8.5
        assert difference[(latitude > 10) & ~high].std() < 12.7
        assert difference.std() < 20.8


def with_channel(maps, value):
    return [*maps[:-1], value]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maps": lambda m: m[:-1]}, "each of the 7 channels .* has 6"),
        ({"maps": lambda m: m[:, :-1]}, "have the shape .* whole HEALPix"),
        ({"maps": lambda m: with_channel(m, 0 * m[0])}, "353 GHz is the same everywhere"),
        ({"maps": lambda m: with_channel(m, np.nan * m[0])}, "353 GHz, no pixel is left"),
        ({"stokes": "QU"}, r"must be \(stokes, pixel\)"),
        ({"stokes": "IQU"}, "one call for each"),
        ({"stokes": "EB"}, "Unknown `stokes`"),
        ({"fwhm": None}, "Give the maps' beams"),
        ({"fwhm": [60.0, 30.0]}, "one for each of the 7"),
        ({"fwhm": np.nan}, "from 0 to 3,600"),
        ({"beams": np.ones((7, 99))}, "give `output_fwhm`"),
        ({"maps": lambda m: with_channel(m, m[0, :3072])}, "Set `pixel_window`"),
        ({"beams": np.ones((6, 99)), "output_fwhm": 0}, "for each of the 7"),
        (
            {"fwhm": 900.0, "output_fwhm": 0},
            "too few channels .* 0, for 4 .* `lmax` to 32 or",
        ),
        ({"lmax": 96}, "from 2 to 95"),
        ({"peaks": [0, 30, 20]}, "rising multipoles"),
        ({"bias": 0}, "`bias` must be"),
        ({"mask": np.zeros(12)}, "leaves no pixel"),
        ({"mask": np.ones(13)}, "whole HEALPix"),
        ({"mask": -np.ones(12)}, "negative"),
        ({"remove": {10: []}}, "the first is 0"),
        ({"remove": ["dust.omega_beta3"]}, "matches nothing"),
        ({"model": MODEL.with_order(3)}, "more than 7 channels"),
        ({"model": MODEL.with_pivots({"dust.beta": np.ones(5)})}, "'dust.beta' has the shape"),
        ({"model": jm.Model(cmb=jm.CMB(), again=jm.CMB())}, "At l = .* not independent"),
    ],
)
def test_refusals(maps, options, message):
    with pytest.raises(jm.InputError, match=message):
        clean(**options | {"maps": options.get("maps", np.asarray)(maps)})


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_tracing_is_refused_with_a_remedy(maps, transform):
    with pytest.raises(jm.InputError, match=r"under jit.*use `ilc`"):
        transform(lambda data: clean(data).map.sum())(np.asarray(maps))
