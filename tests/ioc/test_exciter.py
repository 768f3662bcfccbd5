"""Free optics of a shaken ring, ThomX in pyAT, from a base IOC through `nlbpm run` to libca."""

import numpy as np
import pytest

from nlbpm.beam.optics.values import Driven, OpticsFault
from support.libca import INVALID, NO_ALARM
from support.live import REPLAYED, TURNS, button_inputs, write_ring
from support.machine import EXCITER, built, design
from support.ring_shot import waveforms
from support.round_pipe import round_pipe_signals
from support.turns import CHARGE, NOISE, orbit, rms, wrapped

LENGTH, DRIVEN = 1000, (0.165, 0.648)  # whole periods, so that a Fourier sum is a lock-in's reading
LOCKIN = {
    plane: {part: [f"LOCKIN:$(NAME):{plane}{part}{button}" for button in "1234"] for part in "iq"}
    for plane in "xy"
}


def lockin_readings(names, x, y):
    inputs = {}
    for name, signals in zip(names, CHARGE * round_pipe_signals(x, y), strict=True):
        inputs |= button_inputs(name, signals.mean(axis=0)[None])
        for plane, tune in zip("xy", DRIVEN, strict=True):
            phasors = np.exp(-2j * np.pi * tune * np.arange(LENGTH))[None] @ signals * 2 / LENGTH
            inputs |= button_inputs(name, phasors.real, LOCKIN[plane]["i"])
            inputs |= button_inputs(name, phasors.imag, LOCKIN[plane]["q"])
    return inputs


@pytest.mark.parametrize("source", ["turns", "lockin"])
def test_the_free_optics_are_served_while_the_free_tunes_pv_has_one(rig, source):
    machine, rng = built("thomx.m", 1e-3, 1), np.random.default_rng(1)
    names, settings = (
        machine.names,
        {"SHAKER:X": DRIVEN[0], "SHAKER:Y": DRIVEN[1], "FREE:X": machine.tunes[0]},
    )
    database = "".join(
        f'record(ao, "{pv}") {{ field(VAL, {value}) field(PINI, YES) }}\n' for pv, value in settings.items()
    )
    exciter = {"name": EXCITER, "free_tune_x": "FREE:X", "free_tune_y": float(machine.tunes[1])}
    optics = {"tune_x": 3.17, "tune_y": 1.64, "model": "twiss.tfs", "exciter": exciter}
    inputs = {"rate": 2, "deadline": 0.4, "stale_after": 10}
    closed = orbit(rng, len(names), 3.0)
    if source == "turns":
        shot = waveforms(names, *(closed + machine.driven(LENGTH, DRIVEN, 0.6)), rng)
        upstream = rig.base(shot, rate=2, kind="LONG", database=database)
        inputs |= {"signals": None, "turns": TURNS, "noise": NOISE}
    else:
        readings = lockin_readings(names, *(closed + machine.driven(LENGTH, DRIVEN, 0.05)))
        upstream = rig.base(readings, rate=2, database=database)
        inputs |= {"lockin": LOCKIN | {"noise": 0.1}, "lockin_rate": 2}
        optics |= {"shaker_x": "SHAKER:X", "shaker_y": "SHAKER:Y"}
    design("thomx.m").write_table(rig.folder / "twiss.tfs")
    ca = rig.client(
        rig.ioc(write_ring(rig.folder, names, inputs, optics=optics, watch=REPLAYED), [upstream.port])
    )

    for plane, name in enumerate("XY"):
        beta = ca.wait_until(f"OPTICS:BETA_{name}", lambda reply: reply.severity == NO_ALARM).values
        assert rms(beta / machine.beta[plane] - 1) < 0.005
        advances = ca.get(f"OPTICS:ADVANCE_{name}").values[1:]
        assert rms(wrapped(advances - np.diff(machine.phase[plane]))) < 1e-3
        assert ca.get(f"OPTICS:DRIVEN_{name}").value == Driven.CORRECTED
        assert ca.get(f"OPTICS:TUNE_{name}").value == pytest.approx(DRIVEN[plane], abs=1e-5)
    upstream.command(fields={"FREE:X": "0"})
    ca.wait_until("BPM005:OPTICS_FAULT", lambda reply: reply.value == OpticsFault.NO_FREE_OPTICS)
    assert (ca.get("OPTICS:BETA_X").severity, ca.get("OPTICS:BETA_Y").severity) == (INVALID, NO_ALARM)
