"""`read_maps` against the arrays that its files were written from, and the commands on the same."""

import tracemalloc
from pathlib import Path

import healpy
import numpy as np
import pytest
import runs
from astropy.io import fits
from car import car_wcs

import jaxmoments as jm
from jaxmoments.cli.run_files import BModesRun, Run

pytestmark = pytest.mark.usefixtures("in_a_new_folder")

NSIDE, PIXELS, ELL = 8, 768, np.arange(24)
CHANNELS = jm.Channels([30.0, 90.0], "uK_CMB")
SPLITS = np.random.default_rng(0).normal(size=(2, 2, 3, PIXELS))
WCS, SHAPE = car_wcs(3.0, (10.0, -30.0)), (16, 48)
CMB = '[components.cmb]\nsed = "cmb"\n'


def write(name, rows, unit="uK_CMB", nest=False, **cards):
    rows = healpy.reorder(rows, r2n=True) if nest else rows
    options = {"column_units": unit, "dtype": float, "overwrite": True}
    healpy.write_map(name, rows, nest=nest, extra_header=list(cards.items()), **options)


def write_car(name, rows, unit="uK_CMB", dtype=float, **cards):
    header = WCS.to_header()
    header.update({"BUNIT": unit} | cards)
    planes = np.asarray(rows, dtype).reshape(*np.shape(rows)[:-1], *SHAPE)
    fits.writeto(name, planes, header, overwrite=True)


def run_file(data="", first="", second=None, writer=write, key="splits"):
    text = f'[data]\nunit = "uK_CMB"\n{data}\n'
    for place, extra in enumerate([first, first if second is None else second]):
        for split in range(2) if writer else ():
            writer(f"{place}{split}.fits", SPLITS[split, place])
        files = [f"{place}0.fits", f"{place}1.fits"] if key == "splits" else f"{place}0.fits"
        text += f"[[data.maps]]\n{key} = {files!r}\nfrequency = {CHANNELS.frequencies[place]}\n"
        text += f"{extra}\n"
    Path("run.toml").write_text(text + CMB)
    return text + CMB


def read(*arguments, **keywords):
    run_file(*arguments, **keywords)
    return jm.io.read_maps("run.toml")


def table(name, *columns, first=0):
    np.savetxt(name, np.transpose([ELL, *columns])[first:])


def test_splits_in_any_unit_ordering_and_sign_come_alike():
    run_file()
    write("00.fits", SPLITS[0, 0], nest=True, POLCCONV="COSMO")
    write("01.fits", SPLITS[1, 0] * [[1], [1], [-1]], POLCCONV="IAU")
    write("11.fits", SPLITS[1, 1] * CHANNELS.factor_to("mK_RJ")[1], "mK_RJ")
    write("mask.fits", 1.0 * (np.arange(PIXELS) < 500), "", nest=True)
    write("hits.fits", hits := np.arange(PIXELS) % 7.0, "")
    sky = read(
        'stokes = "IQU"\nmask = "mask.fits"\npixel_window = true',
        'fwhm = 30.0\nhits = "hits.fits"\nsigma_per_hit = [1, 2, 2]',
        'fwhm = 10.0\ndepth = 100.0\nu_convention = "COSMO"',
        writer=None,
    )
    expected = SPLITS.copy()
    expected[:, 0, :, hits == 0] = np.nan
    np.testing.assert_allclose(sky.splits, expected, rtol=1e-12)
    np.testing.assert_allclose(sky.sigma[0][:, 4], [0.5, 1, 1])
    np.testing.assert_allclose(sky.sigma[1], 100 / healpy.nside2resol(NSIDE, arcmin=True))
    assert sky.pixel_window and sky.fwhm.tolist() == [30, 10]
    assert (sky.mask == (np.arange(PIXELS) < 500)).all()


def test_tables_of_multipoles():
    beam, matrix = np.exp(-ELL / 20), np.array([[0.9, 0.01], [0.02, 0.8]])
    table("beam.txt", 0 * beam, beam, first=2)
    table("noise.txt", 1 + beam, 1 + 2 * beam)
    table("transfer.txt", *np.outer(matrix, ELL >= 0))
    sky = read(
        'stokes = "QU"\nnoise_spectrum = { knee = 10, slope = -2 }',
        'sigma = 1.0\nbeam = { file = "beam.txt", columns = [3] }\n'
        'transfer = { file = "transfer.txt" }',
        'sigma = 2.0\nfwhm = 20.0\nnoise_spectrum = { file = "noise.txt" }',
    )
    np.testing.assert_allclose(np.array(sky.beams)[:, 2:], [beam[2:], np.ones(22)])
    np.testing.assert_allclose(sky.noise_spectra[..., 5], [[5, 5], 1 + beam[5] * np.array([1, 2])])
    np.testing.assert_allclose(sky.transfer[..., 7], [matrix, np.eye(2)])
    np.testing.assert_array_equal(sky.sigma, [[1, 1], [2, 2]])


def test_beams_that_vary_within_their_bands():
    table("beam.txt", np.exp(-ELL / 20), np.exp(-ELL / 30))
    entry = 'bandpass = {{ top_hat = 0.2 }}\nbeam = {{ file = "beam.txt", frequencies = {} }}'
    sky = read("", entry.format([25, 35]), entry.format([80, 100]))
    np.testing.assert_allclose(sky.beams[1], np.exp(-ELL / [[20], [30]]))
    assert sky.beam_frequencies.tolist() == [[25, 35], [80, 100]]


def test_maps_keep_their_nside_or_gain_the_window_of_larger_pixels():
    run_file(key="file")
    write("10.fits", fine := np.random.default_rng(1).normal(size=4 * PIXELS))
    sky = read(first="sigma = 1.0", key="file", writer=None)
    assert [len(row) for row in sky.maps] == [PIXELS, 4 * PIXELS] and sky.sigma.tolist() == [1, 1]
    sky = read("nside = 8\npixel_window = false", "sigma = 1.0", key="file", writer=None)
    np.testing.assert_allclose(sky.maps[1], healpy.ud_grade(fine, NSIDE))
    np.testing.assert_allclose(sky.sigma, [1, 0.5])
    # HEALPix's windows at l = 16 are 0.82 for nside 8, and 0.95 for nside 16.
    np.testing.assert_allclose(np.array(sky.beams)[:, 16], [1, 0.82 / 0.95], atol=0.01)


def test_an_unstated_pixel_window_stops_only_what_depends_on_it():
    sky = read('stokes = "QU"', "sigma = 1.0")
    found = jm.fit(jm.Model(cmb=jm.CMB()), sky).params["cmb.amplitude"]
    np.testing.assert_allclose(found, SPLITS[:, :, 1:].mean(axis=(0, 1)), atol=1e-10)
    with pytest.raises(jm.InputError, match="Set `pixel_window`"):
        jm.analysis.measure_band_powers(sky, edges=[2, 12])
    assert jm.analysis.measure_band_powers(sky.replace(pixel_window=True), edges=[2, 12]).modes


@pytest.mark.parametrize("writer", [write, write_car])
@pytest.mark.parametrize(
    ("data", "entry"),
    [
        ('stokes = "QU"\nnoise_spectrum = { knee = 10, slope = -2 }', "depth = [50, 60]"),
        ('stokes = "QU"', "covariance = [1, 0.3, 2]"),
        ("correlation = [[1, 0.5], [0.5, 1]]", 'variance = "noise.fits"'),
    ],
)
def test_the_command_fits_what_the_library_does(writer, data, entry):
    writer("noise.fits", 1 + SPLITS[0, 0, 0] ** 2, "")
    sky, model = read(data, entry, writer=writer), jm.Model(cmb=jm.CMB())
    ours, theirs = jm.fit(model, sky), jm.fit(**Run(Path("run.toml")).arguments()._asdict())
    for pair in (ours.params, theirs.params), (ours.errors, theirs.errors):
        np.testing.assert_allclose(*(np.ravel(each["cmb.amplitude"]) for each in pair), rtol=1e-9)


@pytest.mark.parametrize(
    ("data", "first", "message"),
    [
        ("calibration = 0.01\nnoise_spectrum = { knee = 10, slope = -2 }", "", "needs whole maps"),
        ("", 'beam.file = "beam.txt"', "differ in `beams`"),
        ("", 'transfer.file = "beam.txt"', "differ in `transfer`"),
    ],
)
def test_the_command_refuses_maps_that_it_would_fit_wrongly(data, first, message):
    table("beam.txt", np.exp(-ELL / 20))
    run_file(data, f"sigma = 1.0\n{first}", "sigma = 1.0")
    with pytest.raises(jm.InputError, match=message):
        Run(Path("run.toml"))


def test_car_images_with_their_weights():
    weights = np.array([[4.0, 0, 0], [0, 2, 1], [0, 1, 2]])[..., None] * (np.arange(PIXELS) > 0)
    write_car("weights.fits", weights, BUNIT="")
    write_car("mask.fits", np.arange(PIXELS) < 700, dtype=np.uint8, BUNIT="")
    first = 'inverse_variance = "weights.fits"'
    sky = read('stokes = "QU"\nmask = "mask.fits"', first, "depth = 180.0", writer=write_car)
    assert sky.wcs.wcs.compare(WCS.wcs, cmp=1, tolerance=1e-9) and sky.mask.sum() == 700
    np.testing.assert_array_equal(sky.splits.reshape(2, 2, 2, -1)[..., 1:], SPLITS[:, :, 1:, 1:])
    assert np.isnan(sky.maps[0, :, 0, 0]).all()
    np.testing.assert_allclose(sky.sigma.matrix[0, :, :, 3, 3], np.array([[2, -1], [-1, 2]]) / 3)
    latitude = np.radians(WCS.pixel_to_world_values(0, np.arange(SHAPE[0]))[1])
    np.testing.assert_allclose(sky.sigma.matrix[1, 0, 0, :, 0], 1 / np.cos(latitude), rtol=0.02)


def test_a_car_image_without_a_unit_is_in_the_runs():
    header = fits.Header({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"})
    run_file(key="file")
    for name in ("00.fits", "10.fits"):
        fits.writeto(name, np.arange(32, dtype="f4").reshape(4, 8), header, overwrite=True)
    with pytest.warns(UserWarning, match="names no unit"):
        assert jm.io.read_maps("run.toml").maps[1, 2, 3] == 19


def test_a_fit_of_car_maps_writes_car_maps():
    amplitude, index = 100 + SPLITS[0, 0, 0], np.where(np.arange(PIXELS) < 384, -3.0, -2.8)
    model = jm.Model(sync=jm.Synchrotron(nu0=30.0))
    maps = model.predict(CHANNELS, {"sync.amplitude": amplitude, "sync.beta": index})
    text = run_file(first="sigma = 1e-3", key="file").replace(CMB, "")
    for name, rows in {"00": maps[0], "10": maps[1], "labels": index > -2.9}.items():
        write_car(f"{name}.fits", rows)
    text += '[components.sync]\nsed = "synchrotron"\nnu0 = 30\n[shared]\nsync.beta = "labels.fits"'
    assert runs.run(text)["pixels"]["converged"] == PIXELS
    with fits.open("out/maps/sync.beta.fits") as (image,):
        np.testing.assert_allclose(image.data[0], index.reshape(SHAPE), atol=1e-5)
        assert image.header["PLANE2"] == "ERROR" and image.header["CDELT2"] == 3


def test_band_powers_of_filtered_car_maps_from_a_run_file():
    np.savetxt("cmb.txt", np.ones((60, 3)).cumsum(axis=0))
    table("transfer.txt", 0.8 + 0 * ELL)
    data = "edges = [15, 30, 45]\napodise = 15.0\npixel_window = true\n"
    data += 'transfer.file = "transfer.txt"'
    text = run_file(data, "fwhm = 100.0", writer=write_car)
    cmb = '[cmb]\nfile = "cmb.txt"\nspectra = "C_l"\nlensing = 2\ntensor = 3'
    Path("run.toml").write_text(text + cmb)
    splits = SPLITS[:, :, 1:].reshape(2, 2, 2, *SHAPE)
    sky = jm.SkyMaps(CHANNELS, splits=splits, stokes="QU", pixel_window=True, fwhm=100.0, wcs=WCS)
    weights = jm.analysis.apodise(sky, 15.0)
    expected = jm.analysis.measure_band_powers(sky, edges=[15, 30, 45], weights=weights)
    np.testing.assert_allclose(BModesRun(Path("run.toml")).data.values, expected.values / 0.8)


def test_large_maps_are_not_held_in_memory(monkeypatch):
    run_file('stokes = "QU"', 'sigma = "noise.fits"')
    maps = np.random.default_rng(0).normal(size=(3, 12 * 128**2))
    for name, rows in {"00": maps, "01": -maps, "10": maps, "11": maps, "noise": maps**2}.items():
        write(f"{name}.fits", rows)
    monkeypatch.setattr("jaxmoments.io.runs._sky_maps._MOST_IN_MEMORY", 1000)
    monkeypatch.setattr("jaxmoments.io.runs._sky_maps._AT_ONCE", 2**13)
    tracemalloc.start()
    sky = jm.io.read_maps("run.toml")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < sky.splits.nbytes / 10
    np.testing.assert_array_equal(sky.splits[1, 0], -maps[1:])
    np.testing.assert_allclose(sky.sigma[1], maps[1:] ** 2)


@pytest.mark.parametrize(
    ("data", "first", "second", "message"),
    [
        ("", "fwhm = 10.0", "", "10.fits its `fwhm`"),
        ("", "sigma = 1.0", "", "10.fits needs its noise"),
        ("", 'beam.file = "two.txt"', None, "takes 1 of the columns.*not 2"),
        ("", 'beam = { file = "two.txt", columns = [4] }', None, "columns 2 to 3, not 4"),
        ("", 'beam = { file = "two.txt", frequencies = [1, 2] }', "fwhm = 1", "same number of `fr"),
        ("", 'beam.file = "gaps.txt"', None, "every multipole"),
        ("noise_spectrum = { knee = 10, slope = -2 }", "", None, "00.fits needs its noise"),
        ("noise_spectrum.knee = 10", "sigma = 1.0", None, "a `knee` and a `slope`"),
        ("noise_spectrum = { knee = 10, slope = 2 }", "", None, "slope' must be less than 0"),
        ('noise_spectrum = { file = "two.txt", columns = [2] }', "sigma = 1", None, "end near 1"),
        ('transfer.file = "two.txt"', "", None, "takes 1 of the columns"),
        ('mask = "car.fits"', "", None, "Reproject"),
        ('table = "two.txt"', "", None, r"Give only \[\[data.maps\]\]"),
    ],
)
def test_bad_keys_are_named(data, first, second, message):
    table("two.txt", 1e-4 + 0 * ELL, 1 + 0 * ELL)
    np.savetxt("gaps.txt", [[0, 1], [1, 1], [3, 1]])
    write_car("car.fits", np.ones(PIXELS))
    with pytest.raises(jm.InputError, match=message):
        read(data, first, second)


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"CRPIX1": 7.3}, "Reproject the maps to one grid"),
        ({"CRVAL2": 20.0}, "unusable WCS.*not rings"),
        ({"CDELT1": 0.0}, "unusable WCS"),
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, "no image in the projection CAR"),
        ({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"}, "Galactic coordinates"),
        ({"CTYPE3": "FREQ"}, "axis 3 is FREQ"),
    ],
)
def test_bad_car_headers_are_named(cards, message):
    run_file(writer=write_car)
    write_car("11.fits", SPLITS[1, 1], **cards)
    with pytest.raises(jm.InputError, match=f"11.fits.*{message}"):
        jm.io.read_maps("run.toml")


def test_a_truncated_image_and_a_repeated_split_are_refused():
    text = run_file(writer=write_car)
    Path("11.fits").write_bytes(Path("11.fits").read_bytes()[:8640])
    with pytest.raises(jm.InputError, match="ends too early"):
        jm.io.read_maps("run.toml")
    Path("run.toml").write_text(text.replace("11.fits", "00.fits"))
    with pytest.raises(jm.InputError, match=r"00\.fits twice"):
        jm.io.read_maps("run.toml")
