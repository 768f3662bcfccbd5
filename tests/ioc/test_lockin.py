"""Lock-in readings under the buttons of the arc BPM, from a base IOC through `nlbpm run` to libca."""

import numpy as np
import pytest

import nlbpm
from support.libca import INVALID, NO_ALARM, NORMAL
from support.live import Rig, button_inputs, write_ring
from support.turns import wrapped

NAMES = ["degrees", "radians", "iq", "late"]
ABCD = [3, 2, 0, 1]  # the paper's buttons in the site's order
GAINS = np.array([1.0, 0.9, 1.1, 1.05])
TUNE_X = 0.556
ORBIT = np.array([[15.0, 17.0, 20.0, 16.0], [5.0, -8.0, 6.0, -5.0]])
PHASES = np.array([[0.3, 2.9, -2.0, -0.4], [1.0, -3.0, 0.2, 2.2]])  # (modes, BPMs)
AMPLITUDE, COUPLING, COUPLING_PHASE = 0.05, 0.1, 1.4


def readings():
    """Each button's signal is sampled round one period of the shaker, and its first harmonic is taken."""
    arc, inputs = nlbpm.load_map("cesr-arc"), {}
    period = np.exp(2j * np.pi * np.arange(16) / 16)
    for bpm, name in enumerate(NAMES):
        inputs |= button_inputs(name, (2e5 * GAINS * arc.signals(*ORBIT[:, bpm]))[None, ABCD])
        for mode, plane in enumerate("XY"):
            lag = 2 * np.pi * TUNE_X if name == "late" else 0
            own = AMPLITUDE * np.exp(1j * (PHASES[mode, bpm] + lag))
            motion = np.roll([own, own * COUPLING * np.exp(1j * COUPLING_PHASE)], mode)
            signals = 2e5 * GAINS * arc.signals(*(ORBIT[:, [bpm]] + np.outer(motion, period).real))
            phasors = (period.conj() @ signals / 8)[None, ABCD]
            polar = np.abs(phasors), np.angle(phasors, deg=name != "radians")
            for part, values in enumerate((phasors.real, phasors.imag) if name == "iq" else polar):
                inputs |= button_inputs(name, values, pvs(plane, part))
    return inputs


def pvs(plane, part):
    return [f"LOCKIN:$(NAME):{plane}:{part}{button}" for button in "ABCD"]


def lockin(parts=("amplitude", "phase"), planes="xy", **keys):
    wiring = {plane: {key: pvs(plane.upper(), part) for part, key in enumerate(parts)} for plane in planes}
    return {**wiring, "noise": 0.01, **keys}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("lockin")) as rig:
        shaker = f'record(ao, "SHAKER:X") {{ field(VAL, {TUNE_X}) field(PINI, YES) }}\n'
        rig.upstream = rig.base(readings(), database=shaker)
        gains = "".join(f"  {name}: {GAINS[ABCD].tolist()}\n" for name in NAMES)
        (rig.folder / "gains.yaml").write_text(f"format: 1\ngains:\n{gains}")
        bpms = [
            "degrees",
            {"name": "radians", "lockin": lockin(phase_unit="radians")},
            {"name": "iq", "lockin": lockin(("i", "q"))},
            {"name": "late", "turn_offset": 1, "lockin": lockin(planes="x", phase_unit="degrees")},
        ]
        ring = write_ring(
            rig.folder,
            bpms,
            {
                "button_order": "ABCD",
                "lockin": lockin(phase_unit="degrees"),
                "lockin_rate": 2,
                "deadline": 0.25,
            },
            geometries={"pipe": {"preset": "cesr-arc"}},
            optics={"tune_x": 0.55, "tune_y": 0.64, "shaker_x": "SHAKER:X"},
            gains="gains.yaml",
        )
        rig.ca = rig.client(rig.ioc(ring, [rig.upstream.port]))
        yield rig


@pytest.fixture
def ca(shared):
    shared.upstream.command(inputs={pv: {"frames": each, "mute": False} for pv, each in readings().items()})
    for name, value in (("MODE", "nonlinear"), ("iq:MASK", "none")):
        assert shared.ca.put(name, value) == NORMAL
    next_reading(shared.ca)
    shared.ca.wait_until("OPTICS:PHASE_X", lambda reply: reply.severity == NO_ALARM)
    shared.ca.wait_until("OPTICS:VALID_Y", lambda reply: reply.values.sum() == 3)
    return shared.ca


def next_reading(ca):
    before = ca.get("OPTICS:PHASE_X").stamp
    return ca.wait_until("OPTICS:PHASE_X", lambda reply: reply.stamp > before)


def test_degrees_radians_and_iq_all_give_the_beams_phase_amplitude_and_coupling(ca, shared):
    for plane, phases, count in zip("XY", PHASES, (4, 3), strict=True):
        for name, truth in [
            ("PHASE", phases[:count]),
            ("AMP", AMPLITUDE),
            ("COUPLING", COUPLING),
            ("COUPLING_PHASE", COUPLING_PHASE),
        ]:
            assert ca.get(f"OPTICS:{name}_{plane}").values[:count] == pytest.approx(truth, abs=2e-4), name
    assert ca.get("OPTICS:ADVANCE_X").values[1:] == pytest.approx(np.diff(PHASES[0]) % (2 * np.pi), abs=2e-4)
    assert shared.upstream.frame_of(ca.get("iq:PHASE_Y").stamp)
    assert (ca.get("OPTICS:TUNE_X").value, ca.get("OPTICS:TUNE_Y").severity) == (TUNE_X, INVALID)
    assert ca.get("late:PHASE_Y").severity == INVALID


def test_in_linear_mode_the_phase_goes_wrong_as_in_the_paper(ca):
    assert ca.put("MODE", "linear") == NORMAL
    assert np.abs(wrapped(next_reading(ca).values - PHASES[0])).max() > 0.1


def test_a_masked_button_may_be_silent(ca, shared):
    shared.upstream.change("LOCKIN:iq:X:0C", mute=True)
    ca.wait_until("iq:PHASE_X", lambda reply: reply.severity == INVALID)
    assert ca.put("iq:MASK", "-x-y") == NORMAL
    phase = ca.wait_until("iq:PHASE_X", lambda reply: reply.severity != INVALID)
    assert phase.value == pytest.approx(PHASES[0, 2], abs=2e-4)


def test_readings_of_noise_give_no_phase(ca, shared):
    rng = np.random.default_rng(1)
    noise = {pv: [rng.uniform(0, 0.01)] for pv in readings() if pv.startswith("LOCKIN")}
    shared.upstream.set_frames(noise)
    ca.wait_until("OPTICS:VALID_X", lambda reply: not reply.values.any())
    assert ca.get("ORBIT:X").severity == NO_ALARM


@pytest.mark.parametrize("silent", ["LOCKIN", "RAW"])
def test_phases_are_invalid_when_the_readings_or_the_closed_orbit_stop(silent, ca, shared):
    shared.upstream.change(silent, mute=True)
    for name in ("OPTICS:PHASE_X", "iq:PHASE_Y", "OPTICS:TUNE_X"):
        assert np.isnan(ca.wait_until(name, lambda reply: reply.severity == INVALID).values).all()
