"""The file of a fit."""

import hashlib
import json
import os
import re
import struct
import zlib

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.expressions.operations import OPERATIONS
from pymc_cloglog.families.recipes import RECIPES
from pymc_cloglog.fit import file
from tests import saved_traces
from tests.analyst import trace_of
from tests.fit.visits import NEW, TRAIN
from tests.prediction import test_any_likelihood as pymcs
from tests.subprocesses import run_script

PREAMBLE = struct.Struct("<8sIQQ32s")


@pytest.fixture(scope="module")
def saved(visits, tmp_path_factory):
    path = tmp_path_factory.mktemp("fits") / "visits.fit"
    visits[2].save(path)
    return path


def reloaded(fitted, folder):
    fitted.save(folder / "a.fit")
    return pc.load(folder / "a.fit")


def parts_of(content):
    """The header and the arrays, read as docs/format.md says."""
    _, _, n_text, _, _ = PREAMBLE.unpack_from(content)
    body = content[PREAMBLE.size :]
    header, arrays, start = json.loads(body[:n_text]), [], n_text
    for dtype, shape, size in header["arrays"]:
        planes = np.frombuffer(zlib.decompress(body[start : (start := start + size)]), np.uint8)
        numbers = planes.reshape(np.dtype(dtype).itemsize, -1).T.copy().view(dtype)
        arrays.append(numbers.reshape(shape))
    return header, arrays, body[n_text:]


def sealed(header, blobs, version=1):
    text = json.dumps(header).encode()
    checksum = hashlib.sha256(text + blobs).digest()
    return PREAMBLE.pack(b"\x89PCFIT\r\n", version, len(text), len(blobs), checksum) + text + blobs


def load_bytes(saved, content):
    saved.with_name("edited.fit").write_bytes(content)
    return pc.load(saved.with_name("edited.fit"))


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, names in saved_traces.FITS.items() for name in names],
)
def test_a_released_fit_predicts_as_it_did(release, name):
    folder = saved_traces.FOLDER / release
    with pm.Model():
        predict = saved_traces.for_a_file(name)
    with xr.open_dataset(folder / f"{name}.predicted.nc") as expected:
        found = saved_traces.named(predict(pc.load(folder / f"{name}.fit")))
        xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", saved_traces.RELEASES["0.3.0"])
def test_a_released_trace_is_saved_and_loaded(name, tmp_path):
    with xr.open_datatree(saved_traces.FOLDER / "0.3.0" / f"{name}.nc") as idata, pm.Model():
        predict, fitted = saved_traces.for_a_file(name), pc.Fit(idata)
    loaded = reloaded(fitted, tmp_path)
    for found, expected in zip(predict(loaded), predict(fitted), strict=True):
        xr.testing.assert_identical(found, expected)
    assert loaded.inputs.equals(fitted.inputs)


@pytest.mark.parametrize("case", pymcs.CASES)
def test_pymcs_likelihoods_are_saved(case, tmp_path):
    likelihood, parameters, twin = pymcs.CASES[case]
    with pm.Model():
        likelihood("y", **parameters(pymcs.predictor()), observed=np.ones(5))
        loaded = reloaded(pc.Fit(pymcs.TRACE), tmp_path)
    assert_allclose(pc.predict_mean(loaded, pymcs.NEW)[0], twin.mean()[..., 0], rtol=1e-6)
    assert_allclose(pc.predict_cdf(loaded, 1.5, pymcs.NEW)[0], twin.cdf(1.5), atol=1e-12)


@pytest.mark.slow
def test_another_process_predicts_from_the_file_alone(visits, saved):
    rows = NEW[:3].assign(clinic=[1, 2, 99]).to_dict("records")
    found = run_script(
        f"import pymc_cloglog as pc; fit = pc.load({str(saved)!r}); "
        f"print(pc.predict_mean(fit, {rows}, new_groups='draw').values.tolist())"
    )
    assert_allclose(json.loads(found), pc.predict_mean(visits[2], rows, new_groups="draw"))


def test_the_file_holds_no_training_rows(saved):
    content = saved.read_bytes()
    header, arrays, _ = parts_of(content)
    # These have an entry for each node or split of some kind, so any length may come up by chance.
    of_trees = re.findall(
        r'"(?:codes|leaves|thresholds|places|subsets)": {"array": (\d+)', json.dumps(header)
    )
    assert len(of_trees) == 5
    shapes = [x.shape[1:] if str(k) in of_trees else x.shape for k, x in enumerate(arrays)]
    assert not [shape for shape in shapes if len(TRAIN) in shape]
    assert TRAIN.index[5].encode() not in content


@pytest.mark.parametrize(
    "ask",
    [
        pc.predict_mean,
        lambda fit: pc.effect(fit, {"dose": 1}, {"dose": 0}),
        lambda fit: pc.partial_dependence(fit, "age"),
        pc.diagnose,
        lambda fit: pc.kfold(fit),
    ],
)
def test_a_loaded_fit_says_what_needs_the_training_rows(saved, ask):
    with pytest.raises(ValueError, match="loaded fit"):
        ask(pc.load(saved))


def test_a_loaded_fit_gives_effects_on_rows_that_it_is_given(visits, saved):
    for ask in (
        lambda fit: pc.effect(fit, {"dose": 1}, {"dose": 0}, data=NEW, by="clinic"),
        lambda fit: pc.partial_dependence(fit, "age", NEW[:1], individual=True)["age"].drop_vars(
            "share"
        ),
        lambda fit: pc.partial_dependence(fit, "age", NEW, predict=pc.predict_mean)["age"],
        lambda fit: pc.variable_inclusion(fit),
    ):
        xr.testing.assert_identical(ask(pc.load(saved)), ask(visits[2]))


def test_an_operation_that_cannot_be_written_is_named_and_the_old_file_stays(saved, tmp_path):
    (path := tmp_path / "a.fit").write_bytes(saved.read_bytes())
    with pm.Model():
        scale = pt.linalg.det(pm.Normal("a", shape=(2, 2)))
        pm.Normal("y", scale * pm.Data("x", [1.0, 2.0]), observed=[0, 1])
        fitted = pc.Fit(trace_of(a=[np.diag([2.0, 3.0])]))
    assert_allclose(pc.predict_mean(fitted, {"x": 2}), 12)
    with pytest.raises(ValueError, match="no way to write the operation Det"):
        fitted.save(path)
    assert path.read_bytes() == saved.read_bytes()


def test_a_full_disk_leaves_the_old_file_and_no_other(visits, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "a.fit").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a\.fit"):
        visits[2].save(path)
    assert [(x, x.read_bytes()) for x in tmp_path.iterdir()] == [(path, b"old")]


def test_rows_in_a_plain_array_are_not_saved(tmp_path):
    with pm.Model():
        pm.Normal("y", pm.Normal("b") * pm.Data("x", [1.0, 2.0]) + [7.0, 8.0], observed=[0, 1])
        with pytest.raises(ValueError, match=r"holds no training rows.*plain array"):
            pc.Fit(trace_of(b=[1.0])).save(tmp_path / "a.fit")


@settings(max_examples=150)
@given(st.data())
def test_a_cut_altered_or_longer_file_is_refused(saved, data):
    content = saved.read_bytes()
    place = data.draw(st.integers(0, 70) | st.integers(0, len(content) - 1))
    flipped = bytes([content[place] ^ data.draw(st.integers(1, 255))])
    for edited in (
        content[:place],
        content[:place] + flipped + content[place + 1 :],
        content + data.draw(st.binary(min_size=1)),
    ):
        with pytest.raises(ValueError, match="damaged"):
            load_bytes(saved, edited)


@given(st.integers(4, 2**32 - 1))
def test_a_newer_file_asks_for_an_upgrade(saved, version):
    header, _, blobs = parts_of(saved.read_bytes())
    with pytest.raises(ValueError, match=f"version {version}.*Upgrade"):
        load_bytes(saved, sealed(header, blobs, version))


@given(st.integers(0, 99), st.integers(2**31, 2**80) | st.integers(max_value=-1))
def test_an_oversized_array_is_refused_before_it_is_made(saved, place, length):
    header, _, blobs = parts_of(saved.read_bytes())
    header["arrays"][place % len(header["arrays"])][1] = [length]
    with pytest.raises(ValueError, match="damaged"):
        load_bytes(saved, sealed(header, blobs))


def places_in(value):
    keys = value if isinstance(value, dict) else range(len(value) if type(value) is list else 0)
    return [place for key in keys for place in [(value, key), *places_in(value[key])]]


@settings(max_examples=300)
@given(st.integers(0, 10**6), st.sampled_from([None, -1, 0, 3, 2**40, 0.5, "os", [], {}, [[1]]]))
def test_an_edited_header_is_refused_or_loads_despite_its_checksum(saved, place, value):
    header, _, blobs = parts_of(saved.read_bytes())
    places = places_in(header)
    holder, key = places[place % len(places)]
    holder[key] = value
    try:
        assert isinstance(load_bytes(saved, sealed(header, blobs)), pc.Fit)
    except ValueError as error:
        assert "damaged" in str(error)


def test_a_trace_is_not_taken_for_a_fit():
    with pytest.raises(ValueError, match=r"not the file of a fit.*load_datatree"):
        pc.load(saved_traces.FOLDER / "0.3.0" / "binary.nc")


def test_the_manual_lists_every_name_that_a_file_may_hold():
    page = (saved_traces.FOLDER.parents[1] / "docs/format.md").read_text("utf-8")
    ours = [kind for kind, f in RECIPES.items() if f.__module__.startswith("pymc_cloglog")]
    assert [name for name in [*OPERATIONS, *ours] if f"`{name}`" not in page] == []


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no named pipes as files")
def test_a_pipe_is_not_replaced(visits, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ValueError, match="is a pipe"):
        visits[2].save(pipe)
    assert pipe.is_fifo()


def test_gigabytes_of_arrays_are_refused_before_any_is_unpacked(saved, monkeypatch):
    header, _, blobs = parts_of(saved.read_bytes())
    zeros = zlib.compress(bytes(2**24))
    header["arrays"] += [["uint8", [2**24], len(zeros)]] * 200
    monkeypatch.delattr(zlib, "decompressobj")
    with pytest.raises(ValueError, match=r"claim 3,3.* bytes, and the limit is"):
        load_bytes(saved, sealed(header, blobs + zeros * 200))


def test_draws_that_pack_too_well_for_the_limit_still_load(tmp_path, monkeypatch):
    monkeypatch.setattr(file, "_ALWAYS_ALLOWED", 0)
    with pm.Model():
        pm.Normal("y", pm.Normal("b", shape=50_000)[pm.Data("i", [0, 1])], observed=[0, 1])
        loaded = reloaded(pc.Fit(trace_of(b=np.ones((2, 50_000)))), tmp_path)
    assert pc.predict_mean(loaded, {"i": 7}).values.tolist() == [[[1], [1]]]
