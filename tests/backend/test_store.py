"""Programs kept on disk. A new `Program` stands for a new process."""

import os
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import mrmm_jax as mrmm
from mrmm_jax._numerics.dtypes import device_typed
from mrmm_jax.backend import compilation, store
from mrmm_jax.backend.compilation import Program, shapes_of, signature
from mrmm_jax.backend.devices import Placement
from tests.shapes import ROOT

pytestmark = [
    pytest.mark.smoke,
    pytest.mark.skipif(sys.platform == "win32", reason="uses XDG_CACHE_HOME"),
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With JAX's own cache out of the way."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    usual = jax.config.jax_compilation_cache_dir
    compilation_cache.set_cache_dir(None)
    compilation_cache.reset_cache()
    yield tmp_path / "mrmm_jax" / "programs"
    compilation_cache.set_cache_dir(usual)
    compilation_cache.reset_cache()


@pytest.fixture
def run(folder, monkeypatch):
    """Gives the kernel's strengths, and what had to be done to get them."""
    work, compiled = [], compilation.compiled
    monkeypatch.setattr(
        compilation, "compiled", lambda *a: (work.append("compiled"), compiled(*a))[1]
    )

    def run(kernel=mrmm.Hardcore(1.5), size=3, name="strength"):  # noqa: B008
        def function(kernel, squares):
            work.append("traced")
            return {"strength": kernel.strength(squares, None)}

        work.clear()
        arguments = jax.tree.map(device_typed, (kernel, np.arange(size) ** 2.0))
        shapes = shapes_of(signature(arguments))
        program = Program(Placement.current(), function, shapes, by_chain=[False, True], name=name)
        program.compile()
        assert program.result_shapes["strength"].shape == (size,) and program.bytes_needed > 0
        return program(*arguments)["strength"].tolist(), " and ".join(work)

    return run


AFRESH = "traced and compiled"


def test_a_built_in_model_is_not_even_traced_again_and_no_setting_changes(run, folder):
    settings = dict(jax.config.values)
    assert run() == ([1, 1, 0], AFRESH)
    assert run(mrmm.Hardcore(0.5)) == ([1, 0, 0], "")
    assert jax.config.values == settings and folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("function", "again"),
    [(jax.scipy.special.gammaln, []), (jnp.linalg.cholesky, ["traced"])],
    ids=["Gamma", "LAPACK"],
)
def test_only_a_call_that_needs_it_is_traced_again(folder, function, again):
    def work():
        done, shapes = [], (jax.ShapeDtypeStruct((2, 2), np.float32),)

        def noted(matrix):
            done.append("traced")
            return function(matrix)

        Program(Placement.current(), noted, shapes, by_chain=[True], name="call").compile()
        return done

    assert [work(), work()] == [["traced"], again]


def test_a_program_serves_only_its_own_name_shapes_and_source(run, monkeypatch):
    run()
    others = run(name="other"), run(size=4), run(mrmm.SquaredExponential(1.0))
    assert [work for _, work in others] == [AFRESH] * 3
    monkeypatch.setattr(store, "_software", lambda: ("another version",))
    assert run()[1] == AFRESH


def test_a_users_kernel_is_never_stale(run):
    height = 0.5

    class Step(mrmm.Thinning):
        radius: Any

        def strength(self, squared_distance, reach):
            return height * jnp.less(squared_distance, self.radius**2)

    assert [run(Step(1.5)), run(Step(0.5))] == [([0.5, 0.5, 0], AFRESH), ([0.5, 0, 0], "traced")]
    height = 0.25
    assert run(Step(1.5)) == ([0.25, 0.25, 0], AFRESH)


def tabulated(table):
    class Tabulated(mrmm.Thinning):
        def strength(self, squared_distance, reach):
            return jnp.asarray(table)[jnp.minimum(squared_distance, 299).astype(int)]

    return Tabulated()


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_a_large_table_that_a_kernel_reads_is_never_stale(run, array):
    """The newest JAX leaves such a table out of the program's text."""
    halves, quarters = (array([value] * 300, np.float32) for value in (0.5, 0.25))
    assert run(tabulated(halves)) == ([0.5] * 3, AFRESH)
    assert run(tabulated(quarters)) == ([0.25] * 3, AFRESH)
    assert run(tabulated(halves)) == ([0.5] * 3, "traced")


def test_a_program_with_inputs_that_cannot_be_read_is_not_kept(run, folder, monkeypatch):
    as_text = jax.stages.Lowered.as_text
    monkeypatch.setattr(
        jax.stages.Lowered,
        "as_text",
        lambda self: as_text(self).replace("@main(", "@main(%arg9: tensor<300xf32>, "),
    )
    assert run(tabulated(np.ones(300, np.float32))) == ([1] * 3, AFRESH)
    assert list(folder.iterdir()) == []


def test_without_the_source_nothing_is_kept(run, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_SOURCE", store._source_digest(tmp_path / "in a zip file"))
    assert [run(), run()] == [([1, 1, 0], AFRESH)] * 2


def test_a_kernel_that_calls_back_to_python_is_never_stale(run):
    height = 0.5

    class Outside(mrmm.Thinning):
        def strength(self, squared_distance, reach):
            now = height
            shape = jax.ShapeDtypeStruct((3,), np.float32)
            return jax.pure_callback(lambda a: np.full(3, now, np.float32), shape, squared_distance)

    assert run(Outside())[0] == [0.5] * 3
    height = 0.25
    assert run(Outside())[0] == [0.25] * 3


def test_a_damaged_program_is_made_again(run, folder):
    run()
    (path,) = folder.iterdir()
    path.write_bytes(path.read_bytes()[:-8])
    assert [run()[1], run()[1]] == [AFRESH, ""]


def test_the_least_recently_used_programs_make_room(run, folder, monkeypatch):
    run(name="a")
    (first,) = folder.iterdir()
    monkeypatch.setattr(store, "_MOST_BYTES", 2.5 * first.stat().st_size)
    run(name="b")
    for path in folder.iterdir():  # as if both were old, and "a" the older
        os.utime(path, (0, 0 if path == first else 1))
    assert [run(name=name)[1] for name in "acab"] == ["", AFRESH, "", AFRESH]
    assert len(list(folder.iterdir())) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("obstacle", ["a file", "shared", "switched off"])
def test_without_a_private_folder_nothing_is_kept_and_nothing_fails(run, folder, obstacle, request):
    if obstacle == "a file":
        folder.parent.touch()
    elif obstacle == "shared":
        run()
        folder.chmod(0o777)
    else:
        jax.config.update("jax_enable_compilation_cache", False)
        request.addfinalizer(lambda: jax.config.update("jax_enable_compilation_cache", True))
    assert [run(), run()] == [([1, 1, 0], AFRESH)] * 2


FIT = """
import sys, mrmm_jax as mrmm
from mrmm_jax.backend import compilation
from tests.shapes import PLAIN_DATA, PLAIN_MODEL, PLAIN_OPTIONS
if sys.argv[1] == "again":
    compilation._lowered = None
posterior = mrmm.fit(PLAIN_DATA, PLAIN_MODEL, warmup=20, draws=20, **PLAIN_OPTIONS)
print(posterior.trace["log_likelihood"].sum())
"""


@pytest.mark.slow
def test_a_second_process_fits_alike_without_tracing(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    first, again = (
        subprocess.run(
            [sys.executable, "-W", "ignore", "-c", FIT, when],
            env=environment,
            cwd=ROOT,
            capture_output=True,
            timeout=300,
            check=True,
        )
        for when in ("first", "again")
    )
    assert float(first.stdout) == float(again.stdout) and again.stderr == b""
