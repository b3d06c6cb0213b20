"""Results are saved whole, earlier files stay whole, and a bad file is refused in plain words."""

import dataclasses
import errno
import io
import json
import os
import pickle
import re
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from conftest import ROOT
from hypothesis import given, settings, strategies as st
from saved import make

import jaxmoments as jm
from jaxmoments.instrument._band_shape import BandShape
from jaxmoments.io import load, save
from jaxmoments.io.saved import _archive

STORED = Path(__file__).parent / "saved" / "format1"
RESULTS = ("spectrum", "polarised_map", "shared_map", "linear_map", "posterior", "approximate")
SPECTRUM, MAP = STORED / "spectrum.jmz", STORED / "polarised_map.jmz"


def stored(name):
    return load(STORED / f"{name}.jmz", seds={"aged": make.aged} if name == MAP.stem else None)


def expected(name):
    return json.loads((STORED / f"{name}.json").read_text(encoding="utf-8"))


def assert_same(found, original):
    (ours, our_form), (theirs, their_form) = jax.tree.flatten(found), jax.tree.flatten(original)
    assert our_form == their_form
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


def members(source):
    with zipfile.ZipFile(source) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return path


def edited(path, change):
    """The stored map with another description, and checksums that fit."""
    contents = members(MAP)
    change(description := json.loads(contents["result.json"]))
    return zipped(path, contents | {"result.json": json.dumps(description)})


def assert_refused(path, words):
    with pytest.raises(jm.InputError, match=words) as caught:
        load(path)
    assert str(path) in str(caught.value) and "\n" not in str(caught.value)
    return str(caught.value)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.jmz"


@pytest.fixture(scope="module")
def result():
    return load(SPECTRUM)


# Files of format 1, which every release must open


@pytest.mark.parametrize("name", RESULTS)
def test_stored_files_give_the_stored_numbers(name):
    found, wanted = make.numbers(stored(name)), expected(name)
    for computed in {"prediction", "covariance"} & wanted.keys():
        np.testing.assert_allclose(found.pop(computed), wanted.pop(computed), rtol=1e-11)
    np.testing.assert_allclose(found.pop("channels"), wanted.pop("channels"), rtol=1e-12)
    np.testing.assert_equal(found, wanted)


def test_every_stored_component_gives_its_stored_spectrum():
    found, wanted = make.spectra(stored("catalogue").model), expected("catalogue")
    assert found.keys() == wanted.keys()
    for label in wanted:
        np.testing.assert_allclose(found[label], wanted[label], rtol=1e-10, err_msg=label)


def test_stored_codes_keep_their_meaning():
    statuses = "CONVERGED AT_BOUND NOT_CONVERGED NO_DATA DEGENERATE BAD_INPUT NOT_FINITE"
    flags = "NO_FIT IMPROPER R_HAT FEW_EFFECTIVE DIVERGENCES MISSED_MINIMUM NOT_REALISABLE"
    for code, name in enumerate([*statuses.split(), "NO_FURTHER_MINIMUM"]):
        assert jm.Status[name] == code
    for bit, name in enumerate([*flags.split(), "POOR_APPROXIMATION"]):
        assert jm.bayes.Flag[name] == 2**bit
    assert jm.bayes.LEVELS == (2.5, 16, 50, 84, 97.5)


def test_the_manual_saves_a_fit_and_reads_it_without_the_package(in_a_new_folder):
    page, names = (ROOT / "docs" / "results.md").read_text(encoding="utf-8"), {}
    for cell in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(cell, names)
    result, again = names["result"], names["again"]
    assert_same(again, result)
    assert repr(again) == repr(result)
    chi2 = np.sum((np.subtract(names["signal"], names["data"]) / 0.1) ** 2)
    assert chi2 == pytest.approx(result.chi2, rel=1e-9)
    assert names["values"] == result.params
    assert names["read"](MAP)["fit"]["status"].tolist() == expected(MAP.stem)["status"]


# Files of the release that brought format 2


@pytest.mark.parametrize("name", [maker.__name__ for maker in make.FORMAT_2])
def test_later_files_give_their_stored_numbers_and_can_be_saved_again(name, path):
    file = STORED.with_name("format2") / f"{name}.jmz"
    save(original := load(file), path)
    for result in original, load(path):
        found, wanted = make.attributes(result), json.loads(file.with_suffix(".json").read_text())
        for computed in {"weights", "applied"} & wanted.keys():
            np.testing.assert_allclose(found.pop(computed), wanted.pop(computed), atol=1e-11)
        np.testing.assert_equal({key: found[key] for key in wanted}, wanted)
        assert repr(result) == repr(original)


def test_a_stored_whole_sky_fit_gives_its_numbers():
    file = STORED.with_name("format3") / "sky_fit.jmz"
    found, wanted = (
        make.sky_fit_numbers(load(file)),
        json.loads(file.with_suffix(".json").read_text()),
    )
    assert found.pop("text") == wanted.pop("text")
    for key, value in wanted.items():
        assert found[key] == pytest.approx(value, rel=1e-10)


def test_a_posterior_without_chi2_says_so():
    posterior = stored("approximate")
    assert np.isnan(posterior.chi2).all() and np.isnan(posterior.chi2_probability).all()
    assert posterior.chi2.shape == posterior.dof.shape == (2,) and "chi2" not in repr(posterior)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("tensor_fit", lambda saved: saved["parameters"].append({"name": "x", "value": 1.0})),
        ("tensor_fit", lambda saved: saved.update(chi2=saved["covariance"])),
        ("tensor_posterior", lambda saved: saved["parameters"][0].update(draws=1.0)),
    ],
)
def test_damaged_results_of_band_powers_are_refused(name, change, path):
    contents = members(STORED.with_name("format2") / f"{name}.jmz")
    change((description := json.loads(contents["result.json"]))[name])
    assert_refused(zipped(path, contents | {"result.json": json.dumps(description)}), "damaged")


# Round trips


@pytest.mark.parametrize("name", [*RESULTS, "catalogue"])
def test_a_round_trip_changes_nothing(name, path):
    save(original := stored(name), path)
    again = load(path, seds={"aged": make.aged} if name == MAP.stem else None)
    assert_same(again, original)
    assert repr(again) == repr(original)


def test_every_built_in_comes_back_as_itself(result, path):
    save(original := make.stand_in(result, make.catalogue()), path)
    assert_same(load(path), original)
    public = (getattr(jm.model, name) for name in jm.model.__all__)
    kinds = {kind for kind in public if issubclass(kind, jm.Component)}
    assert set(map(type, original.model.components.values())) == kinds


def test_bands_come_back_whole_and_are_not_compressed_again(result, path, monkeypatch):
    channels = make.with_bands("MJy/sr")
    # As a gradient step leaves them: the single frequencies have a gain too.
    channels = eqx.tree_at(lambda c: c._band_gains, channels, replace_fn=lambda gains: 1.1 * gains)
    save(dataclasses.replace(result, channels=channels), path)
    monkeypatch.delattr("jaxmoments.instrument._band_shape.compress")
    again = load(path).channels
    assert_same(again, channels)
    assert again.convention == "flat"
    errors = [[band and band.error for band in c.bandpasses] for c in (again, channels)]
    assert errors[0] == errors[1] and errors[0].count(None) == 4


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        (jm.FitResult, 21),
        (jm.bayes.Posterior, 24),
        (jm.analysis.TensorFit, 9),
        (jm.analysis.TensorPosterior, 6),
        (jm.Model, 2),
        (jm.Component, 9),
        (jm.Channels, 7),
        (BandShape, 7),
    ],
)
def test_no_new_field_is_dropped_in_silence(kind, count):
    assert len(dataclasses.fields(kind)) == count, "Save the new field, and then count it here."


def test_what_all_pixels_have_in_common_is_stored_once(path):
    save(stored("linear_map"), path)
    contents = members(path)
    covariance = json.loads(contents["result.json"])["fit"]["covariance"]
    assert covariance["names"] == ["sync.amplitude", "sync.coefficient_beta1"]
    triangle = covariance["upper_triangle"]
    assert triangle["shape"] == [3, 3]
    assert np.load(io.BytesIO(contents[triangle["array"]])).shape == (1, 3)


def test_what_was_not_kept_stays_so():
    with pytest.raises(AttributeError, match="keep_draws=True"):
        _ = stored("approximate").samples
    with pytest.raises(AttributeError, match="keep_covariance=True"):
        _ = stored("catalogue").covariance


def test_fits_from_vmap_become_one_map(result, path):
    stack = jax.tree.map(lambda array: np.stack([array, array]), result)
    save(stack, path)
    assert load(path).chi2.tolist() == [result.chi2] * 2
    assert_same(load(path).channels, result.channels)
    differing = eqx.tree_at(lambda r: r.channels.solid_angle, stack, np.array([1.0, 2.0]))
    with pytest.raises(jm.InputError, match="differ in their model or channels"):
        save(differing, path, overwrite=True)


def test_only_a_finished_result_is_saved(result, path):
    with pytest.raises(jm.InputError, match=re.escape("save(result, path)")):
        save(path, result)
    with pytest.raises(jm.InputError, match="inside jit"):
        jax.jit(lambda traced: save(traced, path))(result)
    assert not path.exists()


# A user's SED


def test_without_the_users_sed_only_predictions_are_lost(path):
    bare = load(MAP)
    assert_same(bare.params, stored(MAP.stem).params)
    with pytest.raises(jm.InputError, match=re.escape("load(path, seds={'aged': function})")):
        bare.model.predict(bare.channels, bare.params)
    save(bare, path)
    assert_same(load(path, seds={"aged": make.aged}), stored(MAP.stem))


def test_the_users_sed_may_be_written_another_way():
    def rewritten(nu, cutoff, slope):
        return 7 * jax.numpy.exp(slope * jax.numpy.log(nu) - nu / cutoff)

    assert load(MAP, seds={"aged": rewritten}).model.components["aged"].sed.func is rewritten


@pytest.mark.parametrize(
    ("seds", "words"),
    [
        ({"aged": lambda nu, slope, cutoff: make.aged(nu, slope, 1.001 * cutoff)}, "at 10 GHz"),
        ({"aged": lambda nu, slope, cutoff: make.aged(nu, -1.0, cutoff)}, "slope=-1.03"),
        ({"aged": lambda nu, alpha: nu**alpha}, "not the SED of 'aged'"),
        ({"agd": make.aged}, "Did you mean 'aged'"),
        ({make.ODD_NAME: make.aged}, "is built in"),
        (make.aged, "must name each function's component"),
    ],
)
def test_a_wrong_sed_is_refused(seds, words):
    with pytest.raises(jm.InputError, match=words):
        load(MAP, seds=seds)


# Writing


@pytest.fixture
def earlier(path):
    """A file that must come through the test whole, and alone."""
    path.write_bytes(MAP.read_bytes())
    yield path
    assert path.read_bytes() == MAP.read_bytes()
    assert list(path.parent.iterdir()) == [path]


def failing(error):
    def fail(*args, **options):
        raise error

    return fail


def test_nothing_is_overwritten_unasked(result, earlier):
    with pytest.raises(jm.InputError, match=r"already exists.*overwrite=True"):
        save(result, earlier)


def test_overwriting_when_asked(result, path):
    path.write_bytes(MAP.read_bytes())
    save(result, str(path), overwrite=True)
    assert_same(load(path), result)
    assert list(path.parent.iterdir()) == [path]


def test_a_writer_that_came_first_keeps_its_file(result, earlier, monkeypatch):
    earlier.unlink()
    monkeypatch.setattr(os, "fsync", lambda _: earlier.write_bytes(MAP.read_bytes()))
    with pytest.raises(jm.InputError, match="already exists"):
        save(result, earlier)


def test_a_disk_without_links(result, path, monkeypatch):
    monkeypatch.setattr(os, "link", failing(OSError(errno.EPERM, "Operation not permitted")))
    save(result, path)
    assert_same(load(path), result)
    assert list(path.parent.iterdir()) == [path]


STAGES = [(_archive.npy, "write_array"), (os, "fsync"), (os, "replace")]


@pytest.mark.parametrize("stage", STAGES, ids=lambda stage: stage[1])
def test_a_full_disk(result, earlier, monkeypatch, stage):
    with monkeypatch.context() as patch:
        patch.setattr(*stage, failing(OSError(errno.ENOSPC, "No space left on device")))
        with pytest.raises(jm.InputError, match=r"No space left.*earlier file is as it was"):
            save(result, earlier, overwrite=True)


@pytest.mark.parametrize("stage", STAGES[:2], ids=lambda stage: stage[1])
def test_an_interrupt(result, earlier, monkeypatch, stage):
    with monkeypatch.context() as patch:
        patch.setattr(*stage, failing(KeyboardInterrupt()))
        with pytest.raises(KeyboardInterrupt, match=r"interrupted, and .* is as it was"):
            save(result, earlier, overwrite=True)


def test_paths_that_name_no_file(result, tmp_path):
    with pytest.raises(jm.InputError, match="is not a file"):
        save(result, tmp_path, overwrite=True)
    with pytest.raises(jm.InputError, match="Check that its folder exists"):
        save(result, tmp_path / "absent" / "result.jmz")
    assert_refused(tmp_path, "is a folder")
    assert_refused(tmp_path / "absent.jmz", "Cannot read")


# Bad files


def test_empty_and_truncated_files(path):
    whole = MAP.read_bytes()
    for length in (0, 1, 2, 30, len(whole) // 2, len(whole) - 22, len(whole) - 1):
        path.write_bytes(whole[:length])
        assert_refused(path, "cut short" if length else "is empty")


def test_foreign_files(path):
    for content in (b"SIMPLE  =  T", b'{"format": 1}', pickle.dumps({"chi2": 1.0})):
        path.write_bytes(content)
        assert_refused(path, "not a saved result")
    for contents in ({}, {"0.npy": ""}, {"result.json": "[]"}, {"result.json": '{"format": 1}'}):
        assert_refused(zipped(path, contents), "not a saved result")


def test_a_changed_number_and_a_copy_in_text_mode(path):
    whole, value = MAP.read_bytes(), load(MAP).chi2[0]
    assert value.tobytes() in whole
    path.write_bytes(whole.replace(value.tobytes(), np.nextafter(value, 0).tobytes()))
    assert_refused(path, "damaged.*CRC")
    path.write_bytes(whole.replace(b"\n", b"\r\n"))
    assert_refused(path, "damaged.*binary mode")


def test_a_newer_format(path):
    edited(path, lambda saved: saved.update(format=_archive.FORMAT + 1, version="9.1", fit=None))
    assert "pip" not in assert_refused(path, r"from jaxmoments 9\.1.*newer release").split()


def test_keys_that_a_later_release_adds_are_passed_over(path):
    edited(path, lambda saved: [part.update(note="new") for part in (saved, saved["fit"])])
    assert_same(load(path), load(MAP))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda saved: saved.update(format="1"), "its format is '1'"),
        (lambda saved: saved["fit"].pop("chi2"), "lacks 'chi2'"),
        (lambda saved: saved["fit"]["chi2"].update(array="absent.npy"), "lacks 'absent.npy'"),
        (lambda saved: saved["fit"].update(dof=3), "should end in"),
        (lambda saved: saved["model"][0]["sed"].update(form="numpy.exp"), "no component or SED"),
        (lambda saved: saved["channels"].pop("convention"), "lacks 'convention'"),
        (lambda saved: saved["channels"]["bands"].pop(), "7 bands for 8 channels"),
        (lambda saved: saved["channels"].update(gains=1.0), r"not \(8,\)"),
        (lambda saved: saved["channels"]["bands"][1].update(response="K"), "no response"),
    ],
)
def test_a_description_that_makes_no_sense(path, change, words):
    assert_refused(edited(path, change), f"damaged.*{words}")


def test_no_pickle_is_loaded(path, monkeypatch):
    np.save(objects := io.BytesIO(), np.array([{"chi2": 1.0}]), allow_pickle=True)
    zipped(path, members(MAP) | {"0.npy": objects.getvalue()})
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, failing(AssertionError("A pickle was loaded.")))
    assert_refused(path, "holds object, not numbers")


def test_a_header_cannot_claim_more_than_is_there(path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(array := io.BytesIO(), header)
    assert_refused(zipped(path, members(MAP) | {"0.npy": array.getvalue()}), "has not the size")


@settings(max_examples=300)
@given(st.integers(0, SPECTRUM.stat().st_size - 1), st.integers(0, 4), st.binary(max_size=4))
def test_damage_is_reported_or_harmless(result, tmp_path_factory, start, lost, gained):
    whole, path = SPECTRUM.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.jmz"
    overwritten = whole[:start] + gained + whole[start + len(gained) :]
    for content in (overwritten, whole[:start] + gained + whole[start + lost :]):
        path.write_bytes(content)
        try:
            found = load(path)
        except jm.InputError as error:
            assert re.search("cut short or damaged|not a saved result", str(error))
        else:
            assert_same(found, result)
