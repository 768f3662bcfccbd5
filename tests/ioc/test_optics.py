"""Optics from waveforms: a lattice tracked by pyAT, and the LHC, through a base IOC and `nlbpm run` to libca."""

import numpy as np
import pytest

from nlbpm.beam.optics.values import Driven, OpticsFault
from nlbpm.pipeline.status import Status
from support.lattice import fodo_lattice, write_model
from support.lhc import lhc_motion, plain_phases
from support.libca import INVALID, MINOR, NO_ALARM, NORMAL
from support.live import REPLAYED, TURNS, Rig, write_ring
from support.processes import wait_for
from support.ring_shot import waveforms
from support.turns import NOISE, orbit, rms, wrapped

BPMS, LENGTH, LATE = 12, 1024, 5
ADVANCE_LIMIT, TUNE_LIMIT = 1e-3, 1e-5
REVOLUTION = 390_130.0
SHAKER = 'record(ao, "SHAKER:X") { field(VAL, 0) field(PINI, YES) }\n'


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """The machine has a skew quadrupole that its model lacks, and one BPM starts its records a turn late."""
    with Rig(tmp_path_factory.mktemp("optics")) as rig:
        rig.machine, rng = fodo_lattice(BPMS, skew=0.004), np.random.default_rng(1)
        rig.names, rig.orbit = rig.machine.names, np.array(orbit(rng, BPMS))
        rig.motion = np.array(rig.machine.track(LENGTH + 1, (1.0, 1.0)))
        rig.motion[:, LATE] = np.roll(rig.motion[:, LATE], -1, axis=1)
        rig.kicked = waveforms(rig.names, *(rig.orbit + rig.motion[..., :LENGTH]), rng)
        rig.upstream = rig.base(rig.kicked, kind="LONG", database=SHAKER)
        write_model(rig.folder / "twiss.tfs", fodo_lattice(BPMS))
        bpms = [{"name": name, "turn_offset": int(at == LATE)} for at, name in enumerate(rig.names)]
        inputs = {"signals": None, "turns": TURNS, "noise": NOISE, "deadline": 0.4, "stale_after": 1}
        optics = {"tune_x": 0.55, "tune_y": 0.64, "model": "twiss.tfs"}
        optics |= {"shaker_x": "SHAKER:X", "revolution_frequency": REVOLUTION}
        rig.ca = rig.client(
            rig.ioc(write_ring(rig.folder, bpms, inputs, optics=optics, watch=REPLAYED), [rig.upstream.port])
        )
        yield rig


@pytest.fixture
def ca(shared):
    inputs = {pv: {"frames": frames, "mute": False} for pv, frames in shared.kicked.items()}
    shared.upstream.command(inputs=inputs, fields={"SHAKER:X": "0"})
    assert {shared.ca.put("MODE", "nonlinear"), shared.ca.put("BPM004:ENABLE", 1)} == {NORMAL}
    next_record(shared.ca, 2)
    for plane in "XY":
        shared.ca.wait_until(f"OPTICS:PHASE_{plane}", lambda reply: reply.severity == NO_ALARM)
    return shared.ca


def next_record(ca, count=1):
    done = ca.get("RECORDS").value
    ca.wait_until("RECORDS", lambda reply: reply.value >= done + count)


def advance_error(ca, machine, plane):
    return rms(wrapped(ca.get(f"OPTICS:ADVANCE_{'XY'[plane]}").values - machine.advance[:, plane])[1:])


def test_tunes_advances_beta_and_coupling_are_pyats(ca, shared):
    machine, design = shared.machine, fodo_lattice(BPMS)
    for plane, name in enumerate("XY"):
        assert abs(ca.get(f"OPTICS:TUNE_{name}").value - machine.tunes[plane]) < TUNE_LIMIT
        assert advance_error(ca, machine, plane) < ADVANCE_LIMIT
        beating = wrapped(machine.advance - design.advance)[1:, plane]
        assert rms(ca.get(f"OPTICS:ADVANCE_DIFF_{name}").values[1:] - beating) < ADVANCE_LIMIT
        assert ca.get(f"OPTICS:BETA_{name}").values == pytest.approx(machine.beta[:, plane], rel=0.01)
    for name, (row, column) in {"12_X": (0, 1), "12_Y": (0, 1), "22": (1, 1), "11": (0, 0)}.items():
        truth = machine.cbar[:, row, column]
        assert rms(ca.get(f"OPTICS:CBAR{name}").values - truth) < 0.002 < rms(truth) / 5


def test_beta_from_phase_the_errors_and_the_spectra_are_served(ca, shared):
    machine = shared.machine
    for plane, name in enumerate("XY"):
        beta, error = (ca.get(f"OPTICS:BETA_PHASE{part}_{name}").values for part in ("", "_ERR"))
        assert beta == pytest.approx(machine.beta[:, plane], rel=0.01)
        assert rms((beta - machine.beta[:, plane]) / error) < 2
        misses = ca.get(f"OPTICS:CBAR12_{name}").values - machine.cbar[:, 0, 1]
        assert 0.5 < rms(misses / ca.get(f"OPTICS:CBAR_ERR_{name}").values) < 2
        tunes, sizes = (ca.get(f"OPTICS:SPECTRUM{part}_{name}").values for part in ("_TUNE", ""))
        assert tunes[sizes.argmax()] == pytest.approx(machine.tunes[plane], abs=1 / LENGTH)
        assert ca.get(f"OPTICS:DRIVEN_{name}").value == Driven.LOOKS_DRIVEN  # Nothing damps this beam.


def test_bpms_that_part_from_the_ring_are_invalid_and_say_why(ca, shared):
    motion = shared.motion.copy()
    motion[:, 2, 500:-1] = shared.motion[:, 2, 501:]
    motion[:, 7, :-1] = shared.motion[:, 7, 1:]
    motion[1, 9] *= -1
    positions = shared.orbit + motion[..., :LENGTH]
    shared.upstream.set_frames(waveforms(shared.names, *positions, np.random.default_rng(4)))
    faults = np.zeros(BPMS)
    faults[[2, 7, 9]] = OpticsFault.UNLIKE_RING, OpticsFault.OUT_OF_STEP, OpticsFault.REVERSED
    ca.wait_until("OPTICS:FAULT", lambda reply: np.array_equal(reply.values, faults))
    assert [ca.get(f"{name}:OPTICS_FAULT").value for name in shared.names] == faults.tolist()
    severities = [ca.get(pv).severity for pv in ("BPM003:PHASE_X", "BPM008:BETA_Y", "BPM010:PHASE_Y")]
    assert (severities, ca.get("BPM010:PHASE_X").severity) == ([INVALID] * 3, NO_ALARM)
    assert (ca.get("BPM010:CBAR12_X").severity, ca.get("BPM003:TBT:X").severity) == (INVALID, NO_ALARM)


def test_each_bpms_pvs_are_the_vectors_elements_with_the_upstream_timestamp(ca, shared):
    for name in ("PHASE", "PHASE_ERR", "AMP", "ADVANCE", "PHASE_CHI2", "COUPLING", "COUPLING_PHASE", "BETA"):
        own = ca.get(f"BPM003:{name}_Y")
        assert (own.value, own.severity) == (ca.get(f"OPTICS:{name}_Y").values[2], NO_ALARM)
        assert shared.upstream.frame_of(own.stamp)
    first = ca.get("BPM001:ADVANCE_X")
    assert (np.isnan(first.value), first.severity) == (True, INVALID)


def test_mode_switches_the_optics(ca, shared):
    assert ca.put("MODE", "linear") == NORMAL
    # Until a shot has been fitted in the new mode, the advances are withdrawn.
    wait_for(lambda: advance_error(ca, shared.machine, 0) > 5 * ADVANCE_LIMIT, "the linear mode's advances")


def test_a_shakers_frequency_is_the_tune_and_one_that_drives_nothing_gives_no_phase(ca, shared):
    tune = round(shared.machine.tunes[0], 4)
    shared.upstream.command(fields={"SHAKER:X": str((1 - tune) * REVOLUTION)})
    ca.wait_until("OPTICS:TUNE_X", lambda reply: abs(reply.value - tune) < 1e-12)
    assert advance_error(ca, shared.machine, 0) < ADVANCE_LIMIT
    shared.upstream.command(fields={"SHAKER:X": str(0.57 * REVOLUTION)})
    ca.wait_until("OPTICS:PHASE_X", lambda reply: reply.severity == INVALID)
    assert ca.get("OPTICS:PHASE_Y").severity == NO_ALARM


def test_with_no_line_the_phases_are_invalid_and_the_positions_are_not(ca, shared):
    still = np.repeat(shared.orbit, LENGTH, axis=2)
    shared.upstream.set_frames(waveforms(shared.names, *still, np.random.default_rng(2)))
    ca.wait_until("OPTICS:VALID_X", lambda reply: not reply.values.any())
    for reply in map(ca.get, ("OPTICS:PHASE_X", "OPTICS:TUNE_Y", "BPM003:PHASE_Y", "BPM003:AMP_X")):
        assert (np.isnan(reply.values).all(), reply.severity) == (True, INVALID)
    assert ca.get("BPM003:TBT:X").severity == ca.get("ORBIT:X").severity == NO_ALARM


def test_advances_span_a_bpm_that_is_disabled_or_missed_the_trigger(ca, shared):
    phase = shared.machine.phase[:, 0]
    assert ca.put("BPM004:ENABLE", 0) == NORMAL
    assert ca.get("BPM004:PHASE_X").severity == INVALID
    assert abs(wrapped(ca.get("BPM005:ADVANCE_X").value - (phase[4] - phase[2]))) < 3 * ADVANCE_LIMIT
    shared.upstream.change("RAW:BPM005", mute=True)
    advance = ca.wait_until("OPTICS:ADVANCE_X", lambda reply: reply.severity == MINOR).values
    assert np.isnan(advance).nonzero()[0].tolist() == [0, 3, 4]
    assert abs(wrapped(advance[5] - (phase[5] - phase[2]))) < 3 * ADVANCE_LIMIT


def test_stale_optics_become_invalid(ca, shared):
    last = ca.get("BPM003:PHASE_X")
    shared.upstream.change(mute=True)
    stale = ca.wait_until("BPM003:PHASE_X", lambda reply: reply.severity == INVALID)
    assert (np.isnan(stale.value), stale.stamp > last.stamp) == (True, True)
    assert {ca.get(f"OPTICS:{name}").severity for name in ("TUNE_X", "ADVANCE_Y", "CBAR11")} == {INVALID}
    assert not ca.get("OPTICS:VALID_Y").values.any()


def test_lhc_motion_on_a_large_orbit_gives_its_tunes_and_phases(rig, real_data):
    motion = lhc_motion(real_data("lhc-250-turns.sdds"))
    names = [f"B{index}" for index in range(motion.shape[1])]
    closed = orbit(np.random.default_rng(3), len(names))
    shot = waveforms(names, *(closed + motion))
    upstream = rig.base(shot, kind="DOUBLE", mute=True)
    inputs = {"signals": None, "turns": TURNS, "turns_rate": "triggered", "turns_deadline": 20}
    ring = write_ring(rig.folder, names, inputs, optics={"tune_x": 62.28, "tune_y": 60.31})
    ca = rig.client(rig.ioc(ring, [upstream.port]))
    ca.wait_until("ORBIT:STATUS", lambda reply: Status.DISCONNECTED not in reply.values)
    upstream.fire({name: frames[0] for name, frames in shot.items()})
    for plane, positions, tune in zip("XY", motion, (0.270, 0.322), strict=True):
        phase = ca.wait_until(f"OPTICS:PHASE_{plane}", lambda reply: np.isfinite(reply.values).mean() > 0.95)
        measured = ca.get(f"OPTICS:TUNE_{plane}").value
        assert measured == pytest.approx(tune, abs=2e-5)
        assert np.nanmedian(np.abs(wrapped(phase.values - plain_phases(positions, measured)))) < 5e-3
