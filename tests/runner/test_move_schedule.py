"""How often the costly moves run."""

import numpy as np
import pytest

import mrmm_jax as mrmm
from mrmm_jax.posterior.posterior import result_of
from mrmm_jax.request import Options, checked_dataset
from mrmm_jax.runner.tuning import settled
from tests.shapes import MODEL, assert_same_draws, short_fit

NONE, MANY = [0, 400, 0, 100, 0, 0], [40, 400, 20, 100, 0, 0]


def periods(rows, counts, changes, **options):
    dataset = checked_dataset(np.arange(float(rows)), MODEL)
    request = Options(4, 100, 100, 1, 0, **options).request_for(dataset)
    return tuple(np.ravel(settled(request, np.array([counts]), np.array([changes])))[:2])


@pytest.mark.parametrize(
    ("rows", "counts", "changes", "expected"),
    [
        (10_000, [3, 3], NONE, (16, 16)),
        (10_000, [3, 3], MANY, (1, 1)),
        (10_000, [3, 4], NONE, (1, 4)),  # chains that differ need more splits, though none took
        (2000, [3, 3], NONE, (2, 8)),
        (100, [3, 4], MANY, (8, 1)),
        (1000, [3, 4], [*NONE[:4], 5, 1000], (4, 16)),  # the catalogue changes the count
    ],
)
def test_moves_run_as_often_as_they_pay(rows, counts, changes, expected):
    assert periods(rows, counts, changes) == expected


def test_a_study_of_the_augmentation_factor_relabels_in_every_sweep():
    assert periods(10_000, [3, 3], NONE, augmentation=5.0) == (16, 1)


def test_the_schedule_is_frozen_with_warmup_and_saved(tmp_path):
    start = short_fit(warmup=100)
    start.save(tmp_path / "fit")
    longer = mrmm.extend(mrmm.load(tmp_path / "fit"), 20, progress=False)
    assert result_of(longer).run.move_schedule == result_of(start).run.move_schedule is not None
    assert_same_draws(longer, mrmm.extend(start, 20, progress=False))
