"""What only a process of its own can show."""

import os
import shutil
import subprocess
import sys

import pytest

import mrmm_jax as mrmm
from tests.shapes import ROOT

pytestmark = pytest.mark.smoke


def printed(code, folder=ROOT):
    command = [sys.executable, "-W", "ignore", "-c", code]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


UPGRADED = """
import importlib.metadata, pathlib, runpy, sys

find = importlib.metadata.Distribution.from_name
importlib.metadata.Distribution.from_name = lambda name: find(name.replace("mrmm", "absent"))
import mrmm_jax
from mrmm_jax.backend import store

package = pathlib.Path("mrmm_jax").resolve()
assert package == pathlib.Path(mrmm_jax.__file__).resolve().parent
before = store._source_digest(package)
(package / "sampler" / "kernel.py").write_text("# a later version")
print(store._software()[0] == before != store._source_digest(package))
sys.argv = ["mrmm", "--version"]
runpy.run_module("mrmm_jax", run_name="__main__")
"""


def test_a_copy_that_is_not_installed_runs_and_is_known_by_the_source_it_imported(tmp_path):
    shutil.copytree(ROOT / "mrmm_jax", tmp_path / "mrmm_jax")
    assert printed(UPGRADED, tmp_path) == ["True", mrmm.__version__]


FORKED = """
import os, signal, jax, mrmm_jax as mrmm
from mrmm_jax.backend.devices import Placement

x, model = mrmm.datasets.galaxy(), mrmm.datasets.galaxy_model()

def in_a_fork(call):
    if os.fork() == 0:
        signal.alarm(30)
        try:
            print(call().platform, flush=True)
        except RuntimeError as error:
            print('"spawn"' in str(error), flush=True)
        os._exit(0)
    os.wait()

in_a_fork(Placement.current)
posterior = mrmm.load("tests/reference/posterior_format_1.npz")
jax.devices()
in_a_fork(lambda: mrmm.fit(x, model))
in_a_fork(lambda: mrmm.gibbs(model, x))
in_a_fork(lambda: mrmm.simulate(model, 5))
in_a_fork(lambda: posterior.log_density(posterior.data))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_fork_is_refused_once_its_parent_has_used_jax():
    before, *after = printed(FORKED)
    assert before in ("cpu", "gpu") and after == ["True"] * 4
