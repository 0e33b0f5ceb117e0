import jax
import numpy as np
import pytest

from mrmm_jax._numerics.linalg import running_sum, sum_over_rows, total, total_log
from mrmm_jax._numerics.loops import traced_for
from tests.compiling import as_fit_compiles


@pytest.mark.smoke
@pytest.mark.parametrize("size", [82, 96, 288, 1024])
@pytest.mark.parametrize("widest", [1e-3, 80.0])
def test_shared_logarithms_sum_as_separate_ones_do(size, widest):
    values = np.exp(np.random.default_rng(0).uniform(0, widest, size)).astype(np.float32)
    expected = np.log(values.astype(float)).sum()
    found = as_fit_compiles(total_log)(values)
    assert found == pytest.approx(expected, rel=1e-6, abs=size * 2.0**-23)


def test_shared_logarithms_keep_nan_and_double_precision():
    assert np.isnan(total_log(np.where(np.arange(96) == 50, np.nan, 2).astype(np.float32)))
    with jax.enable_x64(True):
        assert total_log(np.full(96, 1e300)) == pytest.approx(96 * np.log(1e300), rel=1e-14)


@pytest.mark.parametrize("rows", [3, 16, 17, 32, 45])
def test_a_sum_in_blocks_takes_every_row_once(rows):
    x, scales = np.arange(rows * 128.0).reshape(rows, 128) % 7, np.arange(1.0, rows + 1)
    np.testing.assert_array_equal(sum_over_rows(jax.numpy.multiply, x, scales), scales @ x)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_only_a_cpu_sums_by_matrix_products(platform):
    def sums(values):
        return total(values), running_sum(values), running_sum(values, before=True)

    values = np.arange(1.0, 41, dtype=np.float32)
    with traced_for(platform):
        assert ("dot_general" in str(jax.make_jaxpr(sums)(values))) == (platform == "cpu")
        whole, running, earlier = jax.jit(sums)(values)
    assert whole == values.sum()
    np.testing.assert_array_equal([running, earlier + values], [values.cumsum()] * 2)
