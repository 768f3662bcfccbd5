"""`nlbpm check --connect` on one kick of a ring that pyAT tracked, held by an EPICS base IOC."""

import re

import numpy as np
import pytest

from nlbpm.loopback import loopback_environment
from support.base_ioc import BaseIoc
from support.commands import nlbpm
from support.lattice import fodo_lattice, write_model
from support.live import TURNS, write_ring
from support.ring_shot import waveforms
from support.turns import NOISE, orbit

BPMS, LENGTH = 20, 256
LATE, EARLY, REVERSED = range(13, 18), 2, 8
INPUTS = {"signals": None, "turns": TURNS, "turns_rate": "triggered", "noise": NOISE}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    machine, rng = fodo_lattice(BPMS, gradient_error=0.004), np.random.default_rng(1)
    motion, offsets = np.array(machine.track(LENGTH + 3, (1.0, 1.0))), np.zeros(BPMS, int)
    offsets[LATE], offsets[EARLY] = 1, -2
    motion = np.stack([motion[:, bpm, 2 + k :][:, :LENGTH] for bpm, k in enumerate(offsets)], axis=1)
    positions = motion + orbit(rng, BPMS, 3.0)
    positions[1, REVERSED] *= -1
    shot = waveforms(machine.names, *positions, rng)
    with BaseIoc(tmp_path_factory.mktemp("base"), shot, kind="LONG", mute=True) as base:
        base.fire({name: frames[0] for name, frames in shot.items()})
        yield base


@pytest.fixture
def check(base, tmp_path, monkeypatch):
    for name, value in loopback_environment([base.port]).items():
        monkeypatch.setenv(name, value)
    design = fodo_lattice(BPMS)
    write_model(tmp_path / "twiss.tfs", design)

    def run(cures=None, **optics):
        bpms = [{"name": name, **(cures or {}).get(name, {})} for name in design.names]
        optics = {"tune_x": 0.55, "tune_y": 0.64, "model": "twiss.tfs"} | optics
        ring = write_ring(tmp_path, bpms, INPUTS, optics={key: each for key, each in optics.items() if each})
        ran = nlbpm("check", ring, "--connect", "--seconds", 0.2)
        assert ran.err == ""
        return ran.code, ran.out

    return run


def test_the_proposed_offsets_and_order_put_the_ring_right(check):
    code, out = check()
    assert code == 1
    assert re.findall(r"set turn_offset: (.*)", out) == ["-2 at BPM003", "1 at BPM014 to BPM018 (5 BPMs)"]
    [order] = re.findall(r"reversed in y, against the other BPMs: BPM009\..*button_order: (\S+)", out)
    cures = {f"BPM{bpm + 1:03}": {"turn_offset": 1} for bpm in LATE}
    code, out = check(cures | {"BPM003": {"turn_offset": -2}, "BPM009": {"button_order": order}})
    assert (code, out.count("with a phase at 20 of 20 BPMs")) == (0, 2)


def test_a_tune_on_the_wrong_side_of_the_half_integer_gets_no_offsets(check):
    code, out = check(tune_x=0.45)
    assert (code, "advances in x are too far from the model's" in out, "set turn_offset" in out) == (
        1,
        True,
        False,
    )


@pytest.mark.parametrize(
    ("optics", "note"),
    [
        ({"model": None}, "it takes optics.model"),
        ({"tune_x": 0.7, "tune_y": 0.8}, "no betatron line was seen"),
    ],
)
def test_what_could_not_be_judged_is_a_note(check, optics, note):
    code, out = check(**optics)
    assert (code, f"note: turns: {note}" in out) == (0, True)
