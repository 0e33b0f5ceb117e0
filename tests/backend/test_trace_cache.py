import jax
import numpy as np
import pytest

from mrmm_jax.backend import trace_cache
from mrmm_jax.backend.trace_cache import keeping_traces, remembered
from mrmm_jax.sampler.state import Acceptance

pytestmark = pytest.mark.smoke


@pytest.fixture
def run(tmp_path):
    """Gives whether the function had to be traced."""

    def run(name="first", size=2, folder=tmp_path):
        traces, x = [], np.arange(size, dtype=np.float32)

        def function(pair):
            traces.append(1)
            return {"rates": Acceptance(pair["a"] + 1, 2 * pair["b"])}

        shapes = (dict.fromkeys("ab", jax.ShapeDtypeStruct(x.shape, x.dtype)),)
        with keeping_traces(folder):
            result = jax.jit(remembered(function, name, shapes, [Acceptance]))({"a": x, "b": -x})[
                "rates"
            ]
        assert np.array_equal(result.accepted, x + 1) and np.array_equal(result.proposed, -2 * x)
        return bool(traces)

    return run


def test_a_trace_serves_only_its_own_name_shapes_and_source(run, monkeypatch):
    assert [run(), run(), run("second"), run(size=3), run()] == [True, False, True, True, False]
    monkeypatch.setattr(trace_cache, "_environment", lambda: ("another version",))
    assert run()


def test_a_damaged_trace_is_made_again(run, tmp_path):
    run()
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-8])
    assert [run(), run()] == [True, False]


@pytest.mark.parametrize("folder", [None, "absent"])
def test_with_nowhere_to_keep_it_a_function_is_traced_each_time(run, tmp_path, folder):
    folder = folder and tmp_path / folder
    assert run(folder=folder) and run(folder=folder)
