import pytest

import mrmm_jax as mrmm
from mrmm_jax.defaults.origin import altered
from mrmm_jax.studies.cells import combinations
from tests.shapes import GALAXY, MODEL


def test_a_kernel_is_chosen_before_its_radius():
    kernels = [mrmm.Hardcore(1), mrmm.Probabilistic(1, 0.9)]
    cells = combinations([{"thinning": [mrmm.NoThinning()]}, {"radius": [2], "thinning": kernels}])
    found = [altered(MODEL, cell.choices, ()).thinning for cell in cells]
    assert found == [mrmm.NoThinning(), mrmm.Hardcore(2), mrmm.Probabilistic(2, 0.9)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": {"lengthscale": [1]}}, "cannot vary .*lengthscale"),
        ({"over": {"radius": []}}, "at least one value"),
        ({"over": {"radius": [-1]}}, "radius must be"),
        ({"over": [1, 2]}, "must be a dict"),
    ],
)
def test_bad_settings_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        mrmm.study([GALAXY], MODEL, **options)


def test_a_family_with_noise_can_take_the_place_of_the_models():
    noisy = mrmm.WithNoise(MODEL.family)
    assert altered(MODEL, {"family": noisy}, ()).family == noisy
