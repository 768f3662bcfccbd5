"""The code that is generated for the fit: vector instructions on every processor, and no GIL."""

import re
import subprocess
import sys

import llvmlite.binding as llvm
import numba
import pytest

from nlbpm.beam.position.block import BLOCK
from nlbpm.beam.position.kernel import fit_samples
from nlbpm.beam.position.step import find_steps


@pytest.fixture(scope="module")
def step_code():
    """LLVM's code for the longest pass, before it is given to any one processor."""
    signature = numba.from_dtype(BLOCK), numba.int64
    code = numba.njit([signature], error_model="numpy", no_cpython_wrapper=True)(find_steps).inspect_llvm(
        signature
    )
    return re.sub(r'"target-(cpu|features)"="[^"]*"', "", code)


@pytest.mark.parametrize(
    ("triple", "cpu", "vector", "scalar"),
    [
        ("x86_64-linux-gnu", "x86-64", r"\bmulps\b", r"\b(mul|div)s[sd]\b"),
        ("x86_64-linux-gnu", "haswell", r"vfmadd\d+ps.*ymm", r"v(mul|div|fmadd\d+)s[sd]"),
        ("aarch64-linux-gnu", "generic", r"fmla\s+v\d+\.4s", r"f(mul|div|madd)\s+[sd]\d"),
    ],
)
def test_the_arithmetic_is_in_vector_instructions(step_code, triple, cpu, vector, scalar):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu)
    except RuntimeError:
        pytest.skip(f"this build of LLVM makes no code for {triple}")
    module = llvm.parse_assembly(step_code)
    module.triple, module.data_layout = triple, str(machine.target_data)
    assembly = machine.emit_assembly(module)
    assert len(re.findall(vector, assembly)) > 40
    assert not re.search(scalar, assembly)


def test_the_kernel_lets_go_of_the_gil():
    assert fit_samples.targetoptions["nogil"]


def test_a_change_to_a_part_in_another_file_compiles_the_kernel_again(tmp_path):
    package = tmp_path / "parts"
    package.mkdir()
    (package / "whole.py").write_text(
        "from nlbpm.compiled.parts import entry\nfrom nlbpm.half import half\n@entry\ndef whole(): return half()\n"
    )
    program = f"import nlbpm; nlbpm.__path__.append({str(package)!r}); from nlbpm.whole import whole; print(whole())"
    for answer in ("1", "22"):
        (package / "half.py").write_text(
            f"from nlbpm.compiled.parts import part\n@part\ndef half(): return {answer}\n"
        )
        assert (
            subprocess.check_output([sys.executable, "-c", program], text=True, timeout=120).strip() == answer
        )
