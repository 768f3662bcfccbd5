import os
import subprocess
import sys

import pytest

from support.live import write_ring
from support.processes import NLBPM

KERNELS = """
import os, sys
from nlbpm.compiled.ahead import compile_later, compile_side_by_side, is_compiled
from nlbpm.compiled.jit import kernel

@kernel()
def double(x):
    return 2 * x

@kernel()
def square(x):
    return x * x

def in_the_child():
    square(3)
    if os.getpid() != parent:
        print("child", flush=True)

parent, jobs = os.getpid(), [lambda: double(3), in_the_child]
print(is_compiled(jobs[0]), flush=True)
compile_side_by_side(jobs)
print(all(map(is_compiled, jobs)), square(3), double(3), len(square.stats.cache_hits))
if compile_now := compile_later([lambda: square(0.5)]):
    print(is_compiled(lambda: square(0.5)), compile_now() or is_compiled(lambda: square(0.5)))
"""


@pytest.mark.skipif(len(os.sched_getaffinity(0)) == 1, reason="one core compiles by itself")
def test_another_process_compiles_into_the_cache_and_only_while_that_is_empty(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for expected in ("False\nchild\nTrue 9 6 1\nFalse True\n", "True\nTrue 9 6 1\n"):
        done = subprocess.run(
            [sys.executable, tmp_path / "kernels.py"], env=env, capture_output=True, text=True, timeout=60
        )
        assert (done.stdout, done.stderr) == (expected, "")


def test_it_runs_beside_the_ioc_of_the_same_ring_and_builds_the_maps(rig):
    ring = write_ring(rig.folder, ["a"])
    rig.ioc(ring, [1])
    before = {path: path.read_bytes() for path in rig.folder.rglob("state*") if path.is_file()}
    env = os.environ | {"NLBPM_CACHE_DIR": str(rig.folder / "maps")}
    done = subprocess.run([*NLBPM, "compile", ring], env=env, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    assert list((rig.folder / "maps").glob("*.npz"))
    assert before == {path: path.read_bytes() for path in rig.folder.rglob("state*") if path.is_file()}


@pytest.mark.parametrize("variable", ["NUMBA_CACHE_DIR", "NLBPM_CACHE_DIR"])
def test_a_cache_that_cannot_be_written_is_an_error(tmp_path, variable):
    ring = write_ring(tmp_path, ["a"])
    env = os.environ | {variable: str(ring / "cache")}
    done = subprocess.run([*NLBPM, "compile", ring], env=env, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert done.stderr.endswith(f"cannot write to {ring / 'cache'}: Not a directory. Check {variable}\n")
