"""The simulator's other forms of input, its knobs, and BPMs that differ from the ring file, with no socket."""

import asyncio

import numpy as np
import pytest

from nlbpm.config.ring import load_ring
from nlbpm.simulator.app import Simulator
from nlbpm.simulator.electronics import Fault
from nlbpm.simulator.options import Options
from support.live import TURNS, write_ring
from support.processes import wait_for
from support.round_pipe import round_button_signals, round_pipe_signals
from support.simulated import simulate

STAMP = 10**18
ABCD = [3, 2, 0, 1]
IQ = {part: [f"$(NAME):{part}{button}" for button in "ABCD"] for part in "iq"}


class Simulated:
    def __init__(self, folder, inputs=None, bpms="ABC", controls=None, **options):
        ring = load_ring(write_ring(folder, bpms, {"noise": 1e-6, **(inputs or {})}))
        controls = {"JITTER": 0, "SHAKER_X": 0, "SHAKER_Y": 0, **(controls or {})}
        self.simulator = Simulator(ring, Options(gain_error=0, turns=16, controls=controls, **options))
        self.send()

    def send(self, **controls):
        for name, value in controls.items():
            self.simulator.set(name if name in self.simulator.store.index else f"T:SIM:{name}", value)
        self.simulator.send_frame(STAMP)
        if self.simulator.ring.turns_timing:
            asyncio.run(self.simulator.send_record(STAMP))

    def __getitem__(self, name):
        store = self.simulator.store
        return np.array(store.arrays.get(store.index[name], store.cells["value"][store.index[name]]))

    def four(self, start, buttons="1234"):
        return np.stack([self[start + button] for button in buttons], axis=-1)

    def beam(self, bpm=0):
        """x, y, and q as it is at that moment."""
        return [self[f"T:SIM:ORBIT:{key}"][bpm] for key in "XYQ"]


def test_an_array_of_four_and_i_and_q_are_in_the_sites_order_and_can_be_mixed_with_plain_inputs(tmp_path):
    bpms = [{"name": "A", "signals": "A:ABCD", "turns": IQ}, "B"]
    ring = Simulated(tmp_path, {"button_order": "ABCD", "turns": TURNS, "turns_scale": 0.25}, bpms)
    first, second = (q * round_pipe_signals(x, y)[ABCD] for x, y, q in (ring.beam(0), ring.beam(1)))
    assert ring["A:ABCD"] == pytest.approx(first, rel=1e-5)
    assert ring.four("RAW:B:") == pytest.approx(second, rel=1e-5)
    i, q = ring.four("A:i", "ABCD"), ring.four("A:q", "ABCD")
    assert np.hypot(i, q) == pytest.approx(np.tile(first / 4, (16, 1)), rel=1e-5)
    assert np.ptp(i) > first.min() / 4
    assert ring.four("RAW:B:TBT:")[3] == pytest.approx(second / 4, rel=1e-5)


def test_followed_offsets_start_as_the_true_ones(tmp_path):
    offsets = {"x": "$(NAME):BBA_X", "y": "$(NAME):BBA_Y", "unit": "nm"}
    ring = Simulated(tmp_path, {"offsets": offsets, "enable": "ALL:ON"})
    (x, y, q), offset = ring.beam(), ring.four("A:BBA_", "XY") / 1e6
    assert np.abs(offset).min() > 0.002
    assert ring.four("RAW:A:") == pytest.approx(
        q * round_pipe_signals(x + offset[0], y + offset[1]), rel=1e-5
    )
    assert ring["ALL:ON"] == 1


@pytest.mark.parametrize(("equals", "first"), [(2, 2), ("TBT", 1)])
def test_waveforms_hold_other_data_unless_turns_when_is_met(tmp_path, equals, first):
    ring = Simulated(tmp_path, {"turns": TURNS, "turns_when": {"pv": "$(NAME):CHANNEL", "equals": equals}})
    assert ring["A:CHANNEL"] == first
    ring.send(**{"A:CHANNEL": 0})
    assert ring["RAW:A:TBT:1"].min() < 0 < ring["RAW:B:TBT:1"].min()


def test_triggered_shots_come_when_they_are_fired(rig):
    ring = write_ring(rig.folder, "AB", {"turns": TURNS, "turns_rate": "triggered"})
    client = rig.client(simulate(rig, ring, "--set", "AUTO_TRIGGER=0"), prefix="")
    shots, frames = client.monitor("RAW:A:TBT:1"), client.monitor("RAW:A:1")
    client.put("T:SIM:TRIGGER", 1)
    wait_for(lambda: len(shots) == 2 and len(frames) > 8)
    assert len(shots) == 2
    client.put("T:SIM:AUTO_TRIGGER", 0.1)
    wait_for(lambda: len(shots) > 4)


def test_round_buttons_and_scale_errors(tmp_path):
    ring = Simulated(tmp_path, round_buttons=True, scale_error=0.03)
    (x, y, q), scale = ring.beam(), ring["T:SIM:SCALES"][0]
    assert abs(scale - 1) > 0.002
    assert ring.four("RAW:A:") == pytest.approx(q * round_button_signals(scale * x, scale * y), rel=1e-4)


def test_a_weak_button_and_frozen_readings(tmp_path):
    ring = Simulated(tmp_path, {"turns": TURNS})
    before = ring.four("RAW:A:"), ring.four("RAW:A:TBT:")
    ring.send(FAULT=Fault.WEAK_BUTTON, WEAK_GAIN=0.95)
    weak = ring.four("RAW:A:"), ring.four("RAW:A:TBT:")
    ring.send(FAULT=Fault.FROZEN, PRETZEL=3)
    for healthy, faulty, frozen in zip(
        before, weak, (ring.four("RAW:A:"), ring.four("RAW:A:TBT:")), strict=True
    ):
        assert faulty == pytest.approx(healthy * [0.95, 1, 1, 1], rel=1e-5)
        assert (frozen == faulty).all()


def test_the_rf_frequency_and_the_separators_move_the_orbit(tmp_path):
    ring = Simulated(tmp_path, controls={"PRETZEL": 0, "RF_FREQUENCY": 500e6 - 5000})
    assert ring["T:SIM:MOMENTUM_COMPACTION"] == 0.01
    assert ring["T:SIM:ORBIT:X"] == pytest.approx(ring["T:SIM:OPTICS:DISPERSION_X"])  # Δp/p is 0.001.
    assert ring["T:SIM:ORBIT:X"].min() > 0.5
    ring.send(RF_FREQUENCY=500e6, SEPARATOR_Y=4)
    assert not ring["T:SIM:ORBIT:X"].any()
    assert np.abs(ring["T:SIM:ORBIT:Y"] / ring["T:SIM:ROOM"]).max() == pytest.approx(4)
