import dataclasses
import errno
import io
import json
import pickle
import re
import sys
import zipfile
from typing import Any

import jax
import numpy as np
import pandas as pd
import pytest

import mrmm_jax as mrmm
from mrmm_jax.families import gaussian_location
from mrmm_jax.families.layout import Units
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.storage.model_json import from_json, to_json
from tests.hard_cases import of_family, with_wild_cells
from tests.shapes import GALAXY, ROOT, assert_same_draws, short_fit

FIXTURE = ROOT / "tests/reference/posterior_format_1.npz"


class Staircase(mrmm.Thinning):
    edges: Any

    def strength(self, squared_distance, reach):
        return (squared_distance < self.edges[0] ** 2) / 2


@pytest.fixture
def small():
    return mrmm.load(FIXTURE)


def _rewritten(path, change):
    """The fixture, after `change` has had its members as a dict."""
    with zipfile.ZipFile(FIXTURE) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.loads(members["header.json"])
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, json.dumps(content) if isinstance(content, dict) else content)
    return path


def _npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.smoke
@pytest.mark.parametrize("by_pickle", [False, True])
def test_a_posterior_comes_back_whole_and_carries_on(tmp_path, by_pickle):
    posterior = short_fit(pd.Series(GALAXY, name="=1+1 <ü>"), seed=2**64 - 1)
    posterior.save(tmp_path / "fit")
    back = pickle.loads(pickle.dumps(posterior)) if by_pickle else mrmm.load(tmp_path / "fit")
    assert_same_draws(back, posterior)
    assert (back.model, back.columns) == (posterior.model, ("=1+1 <ü>",))
    assert result_of(back).settings == result_of(posterior).settings
    jax.tree.map(np.testing.assert_array_equal, result_of(back).run, result_of(posterior).run)
    assert_same_draws(*(mrmm.extend(each, 3, progress=False) for each in (back, posterior)))
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@pytest.mark.smoke
def test_format_1_opens_for_ever(small):
    """Never regenerate this file."""
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    assert small.model == mrmm.datasets.faithful_model()
    assert small.columns == ("this", "next")
    np.testing.assert_array_equal(small.data, mrmm.datasets.faithful_pairs())
    for name, values in expected["trace"].items():
        np.testing.assert_array_equal(small.trace[name], values)
    for name, value in expected["first_component"].items():
        np.testing.assert_allclose(small.component_draws()[name][0], value, rtol=1e-5)
    found = small.log_density(small.data).sum()
    assert found == pytest.approx(expected["log_density_of_the_data"], abs=0.01)


def test_draws_open_when_working_units_have_changed(small, monkeypatch):
    monkeypatch.setattr(
        gaussian_location, "robust_units", lambda x: Units(x[0], np.array([3, 0.5]))
    )
    moved = mrmm.load(FIXTURE)
    assert not np.allclose(result_of(moved).draws.location, result_of(small).draws.location)
    for name, values in small.component_draws().items():
        np.testing.assert_allclose(moved.component_draws()[name], values, rtol=1e-4, atol=1e-5)


def test_draws_open_when_the_samplers_state_has_changed(small, tmp_path):
    loaded = mrmm.load(_rewritten(tmp_path / "f", lambda m: m.pop("state/survivors/time.npy")))
    assert_same_draws(loaded, small)
    with pytest.raises(ValueError, match="cannot carry on"):
        mrmm.extend(loaded, 1)


@pytest.mark.parametrize(
    "model",
    [
        mrmm.Model(mrmm.VonMises(2.0), mrmm.Probabilistic(1.0, mrmm.Beta(2, 1)), 3.0, 0.1),
        mrmm.Model(mrmm.Gaussian(mrmm.Normal([0, 1], 2), np.eye(2), 4, mrmm.Gamma(1, 1 / 3))),
        mrmm.Model(mrmm.DiagonalGaussian(0, [1, 2], 3, 1, column_scale=[1, 9])),
        mrmm.Model(mrmm.FixedCovarianceGaussian(0, 1, 2), mrmm.SoftCore(mrmm.Gamma(2, 2))),
        mrmm.Model(mrmm.Poisson(mrmm.Gamma(1, 1)), mrmm.SquaredExponential(0.5)),
        mrmm.Model(mrmm.Bernoulli(), Staircase((1.0, np.inf))),
    ],
)
def test_every_kind_of_model_survives_strict_json(model):
    assert from_json(json.loads(json.dumps(to_json(model), allow_nan=False))) == model


def test_a_model_that_json_cannot_hold_is_refused(small, tmp_path):
    model = mrmm.Model(small.model.family, Staircase(len))
    result = result_of(small)
    dataset = result.dataset._replace(model=model)
    with pytest.raises(ValueError, match="cannot be saved"):
        mrmm.Posterior(dataclasses.replace(result, dataset=dataset)).save(tmp_path / "f")
    assert not any(tmp_path.iterdir())


def test_a_class_that_is_not_defined_is_named_and_not_imported(tmp_path, monkeypatch):
    (tmp_path / "my_kernels.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    unknown = {"class": "Ring", "module": "my_kernels", "arguments": {}}

    def change(members):
        members["header.json"]["model"]["arguments"]["thinning"] = unknown

    with pytest.raises(ValueError, match=r"class Ring.*my_kernels"):
        mrmm.load(_rewritten(tmp_path / "f", change))
    assert "my_kernels" not in sys.modules


def test_format_3_opens_for_ever():
    """The release that wrote the file printed these densities."""
    posterior = mrmm.load(ROOT / "tests/reference/posterior_format_3.npz")
    expected = [-4.449686955828459, -2.3862995920390846, -2.047955340852296]
    assert posterior.log_density(posterior.data[:3]) == pytest.approx(expected, rel=1e-5)
    assert posterior.model.family.far_means is None


@pytest.mark.parametrize("options", [{}, {"noise": True}, {"family": "regression", "response": 1}])
def test_a_model_that_reaches_wild_rows_is_saved_whole(options):
    x, _ = with_wild_cells(of_family("regression"), 6, 100)
    model = mrmm.default_model(x, **options)
    assert from_json(json.loads(json.dumps(to_json(model)))) == model
    assert re.search("far_means|outer", json.dumps(to_json(model)))


def _declaring_a_terabyte():
    header = {"descr": "<f8", "fortran_order": False, "shape": (2**37,)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: m["header.json"].update(format=6), "format 6.*upgrade"),
        (lambda m: m.update({"data.npy": _declaring_a_terabyte()}), "declares a shape"),
        (lambda m: m.update({"data.npy": _npy(np.array([{}]))}), "does not hold numbers"),
        (lambda m: m.update({"draws/counts.npy": _npy(np.full((2, 5), 10**9))}), "its counts"),
        (lambda m: m.update({"trace/radius.npy": _npy(np.ones(3))}), "its trace"),
        (lambda m: m.update({"run/chain_ids.npy": _npy(np.arange(9))}), "record of the run"),
        (lambda m: m.pop("draws/location.npy"), "damaged"),
        (lambda m: m.pop("data.npy"), "damaged"),
    ],
)
def test_a_file_is_checked_before_it_is_trusted(tmp_path, change, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.load(_rewritten(tmp_path / "f", change))


def test_truncated_and_foreign_files_are_refused(tmp_path):
    whole = FIXTURE.read_bytes()
    np.savez(foreign := io.BytesIO(), x=np.ones(3))
    np.savez_compressed(compressed := io.BytesIO(), x=np.ones(3))
    contents = [whole[:size] for size in np.linspace(0, len(whole) - 1, 30).astype(int)]
    contents += [foreign.getvalue(), compressed.getvalue(), pickle.dumps([1]), b"a,b\n1,2\n"]
    for content in contents:
        (tmp_path / "f").write_bytes(content)
        with pytest.raises(ValueError, match="cannot read"):
            mrmm.load(tmp_path / "f")
    with pytest.raises(FileNotFoundError):
        mrmm.load(tmp_path / "absent")


def test_a_flipped_bit_is_never_misread(small, tmp_path):
    refused = 0
    for place in np.random.default_rng(0).integers(FIXTURE.stat().st_size, size=100):
        content = bytearray(FIXTURE.read_bytes())
        content[place] ^= 4
        (tmp_path / "f").write_bytes(content)
        try:
            loaded = mrmm.load(tmp_path / "f")
        except ValueError:
            refused += 1
        else:  # a zip has fields that nothing reads
            assert_same_draws(loaded, small)
    assert refused > 50


def test_a_full_disk_leaves_the_earlier_file(small, tmp_path, monkeypatch):
    def fill_up(file, *_, **__):
        file.write(b"half an array")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "f").write_bytes(b"earlier")
    monkeypatch.setattr(np.lib.format, "write_array", fill_up)
    with pytest.raises(OSError, match="No space"):
        small.save(tmp_path / "f")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]
