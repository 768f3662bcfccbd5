"""Shots that are fired by hand, from base IOCs whose waveform records have never been processed."""

import itertools

import numpy as np
import pytest

from nlbpm.ca.protocol import host_stamp
from nlbpm.loopback import loopback_environment
from nlbpm.tools.record.file import read_recording
from support.libca import INVALID, MINOR, NO_ALARM, NORMAL
from support.live import TURNS, Rig, button_inputs, write_ring
from support.processes import NLBPM, wait_for
from support.round_pipe import round_pipe_signals
from support.turns import TUNES, wrapped

NAMES, LENGTH, CHARGE, ADVANCE = list("abcdef"), 256, 1e7, 0.7
LATE = "c"  # starts its records two turns after the others
NAN = float("nan")
_kicks = itertools.count()


def near(values):
    return pytest.approx(values, abs=1e-3, nan_ok=True)


class Kick:
    """Each has a closed orbit and a phase of its own, so that a value tells which kick it is of."""

    def __init__(self, current=None):
        number = next(_kicks)
        self.stamp = max(host_stamp(), Kick.last_stamp + 500_000_000)
        Kick.last_stamp = self.stamp
        phases = ADVANCE * np.arange(len(NAMES))[:, None] + 2 * number
        turns = 2 * np.pi * np.arange(LENGTH + 2)
        self.x = 1 + number % 50 / 10 + np.cos(TUNES[0] * turns + phases)
        self.y = 0.5 * np.cos(TUNES[1] * turns + phases)
        self._current = np.ones_like(self.x) if current is None else current

    last_stamp = 0

    def of(self, name, values):
        first = 2 * (name == LATE)
        return values[NAMES.index(name), first : first + LENGTH]

    def signals(self, name):
        return (
            CHARGE
            * self.of(name, self._current)[:, None]
            * round_pipe_signals(self.of(name, self.x), self.of(name, self.y))
        )

    def inputs(self, names=NAMES):
        return {
            pv: each
            for name in names
            for pv, each in button_inputs(name, self.signals(name)[None], TURNS).items()
        }


class Ring(Rig):
    """BPM f has an IOC of its own."""

    def boot(self, names, port=None, wait=True):
        return self.base(Kick().inputs(names), kind="DOUBLE", mute=True, port=port, wait=wait)

    def send(self, kick, names=NAMES, later=0.0):
        for upstream in self.upstreams:
            own = {pv: frames[0] for pv, frames in kick.inputs(names).items() if pv in upstream.names}
            upstream.fire(own, kick.stamp + round(later * 1e9))

    def fire(self, kick=None):
        """Returns the kick once it is served."""
        kick = kick or Kick()
        self.send(kick)
        self.ca.wait_until("RECORDS", lambda reply: reply.stamp >= kick.stamp)
        return kick

    def assert_served(self, kick, names=NAMES):
        for name in names:
            x = self.ca.get(f"{name}:TBT:X")
            assert (x.values, x.severity) == (near(kick.of(name, kick.x)), NO_ALARM), name


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    with Ring(tmp_path_factory.mktemp("shots")) as ring:
        ring.upstreams = [ring.boot(NAMES[:-1], wait=False), ring.boot(NAMES[-1:], wait=False)]
        ring.ports = [upstream.port for upstream in ring.upstreams]
        (ring.folder / "gains.yaml").write_text("format: 1\ngains: {}\n")
        bpms = [{"name": name, "turn_offset": 2 * (name == LATE)} for name in NAMES]
        inputs = {
            "signals": None,
            "turns": TURNS,
            "turns_rate": "triggered",
            "turns_deadline": 1,
            "noise": 100,
        }
        optics = {"tune_x": 0.55, "tune_y": 0.64}
        ring.file = write_ring(ring.folder, bpms, inputs, optics=optics, gains="gains.yaml")
        ring.ca = ring.client(ring.ioc(ring.file, ring.ports))
        ring.ca.wait_until("INPUTS_MISSING", lambda reply: reply.value == 0)
        yield ring


def test_the_first_shot_after_a_boot_is_served_and_recorded(ring):
    """It must be the first test here."""
    ca, saved = ring.ca, ring.folder / "first.npz"
    assert (ca.get("a:TBT:X").severity, ca.get("TBT:AGE").severity) == (INVALID, INVALID)
    assert (ca.text("a:TBT:STATUS"), ca.text("a:STATUS")) == ("STALE", "STALE")
    command = [*NLBPM, "record", ring.file, "--settings", "files", "-o", saved]
    recorder = ring.process(command, "record", loopback_environment(ring.ports))
    recorder.wait_for_log("recording turns")
    kick = ring.fire()
    ring.assert_served(kick)
    assert recorder.popen.wait(60) == 0
    assert read_recording(saved).signals()["f"].tolist() == kick.signals("f").tolist()


def test_a_shot_is_held_with_its_age_until_the_next(ring):
    ca, kick = ring.ca, ring.fire()
    assert ca.wait_until("TBT:AGE", lambda reply: reply.value > 2.6).severity == NO_ALARM
    ring.assert_served(kick)
    assert (ca.get("a:X").value, ca.get("a:X").stamp) == (near(kick.of("a", kick.x).mean()), kick.stamp)
    assert ca.get("OPTICS:ADVANCE_X").values[1:] == near([ADVANCE] * 5)
    ring.fire()
    assert ca.get("TBT:AGE").value < 2.6


def test_the_held_shot_is_fitted_again_under_new_settings_and_never_served_under_the_old(ring):
    ca, kick = ring.ca, ring.fire()
    truth, signals, shots = kick.of("a", kick.x), kick.signals("a"), ca.get("RECORDS").value

    def by_sum(signals):
        return 8.574318 * (signals @ [-1, 1, -1, 1]) / signals.sum(axis=1)

    gains = np.array([1.05, 0.95, 1, 1])
    for name, value, gains_file, expected, severity in [
        ("MODE", "linear", None, by_sum(signals), NO_ALARM),
        ("RELOAD", 1, {"a": gains.tolist()}, by_sum(signals / gains), None),
        ("RELOAD", 1, {}, by_sum(signals), NO_ALARM),
        ("MODE", "nonlinear", None, truth, NO_ALARM),
        ("a:OFFSET_X", 0.5, None, truth - 0.5, NO_ALARM),
        ("a:MASK", 2, None, truth - 0.5, MINOR),
        ("a:OFFSET_X", 0, None, truth, MINOR),
        ("a:MASK", 0, None, truth, NO_ALARM),
    ]:
        if gains_file is not None:
            (ring.folder / "gains.yaml").write_text(f"format: 1\ngains: {gains_file}\n")
        assert ca.put(name, value) == NORMAL
        x = ca.wait_until("a:TBT:X", lambda reply: reply.severity != INVALID)
        assert (x.values, severity in (x.severity, None)) == (near(expected), True), name
        assert ca.get("a:X").value == near(expected.mean())
    assert [ca.put("a:ENABLE", 0), ca.get("a:TBT:X").severity, ca.put("a:ENABLE", 1)] == [
        NORMAL,
        INVALID,
        NORMAL,
    ]
    ca.wait_until("OPTICS:VALID_X", lambda reply: reply.values.all())
    ring.assert_served(kick)
    assert ca.get("RECORDS").value == shots


def test_one_bpm_triggered_alone_leaves_the_others_and_the_rings_optics(ring):
    ca, kick, alone = ring.ca, ring.fire(), Kick()
    ring.send(alone, ["b"])
    ca.wait_until("b:TBT:X", lambda reply: reply.values == near(alone.of("b", alone.x)))
    ring.assert_served(kick, "acdef")
    assert ca.get("OPTICS:ADVANCE_X").values[1:] == near([ADVANCE] * 5)
    ring.assert_served(ring.fire())


def test_two_kicks_half_a_second_apart_are_never_one_shot(ring):
    ca = ring.ca
    ring.fire()
    advances, first, second = ca.monitor("OPTICS:ADVANCE_X"), Kick(), Kick()
    ring.send(first, "abc")
    ring.send(second, "def")
    ca.wait_until("RECORDS", lambda reply: reply.stamp >= second.stamp)
    ring.assert_served(second, "def")
    assert ca.get("OPTICS:VALID_X").values.tolist() == [0, 0, 0, 1, 1, 1]
    wait_for(lambda: advances[-1].stamp >= second.stamp)
    # Across the two halves, the advance would be 2 rad off.
    assert not any(abs(wrapped(each.values[3] - ADVANCE - 2)) < 0.1 for each in advances[:])
    ring.assert_served(ring.fire())


def test_a_bpm_that_reads_out_after_the_deadline_still_joins_its_shot(ring):
    kick = Kick()
    ring.send(kick, "abcde")
    ring.ca.wait_until("RECORDS", lambda reply: reply.stamp >= kick.stamp)
    assert (ring.ca.text("f:TBT:FAULT"), ring.ca.get("f:TBT:X").severity) == ("MISSED_TRIGGER", INVALID)
    ring.send(kick, "f", later=0.05)
    ring.ca.wait_until("OPTICS:VALID_X", lambda reply: reply.values.all())
    ring.assert_served(kick)


def test_a_reboot_of_one_bpm_costs_neither_the_held_shot_nor_the_next(ring):
    ca, kick = ring.ca, ring.fire()
    ring.upstreams[1].kill()
    ca.wait_until("INPUTS_MISSING", lambda reply: reply.value == 4)
    ring.assert_served(kick)
    ring.upstreams[1] = ring.boot("f", ring.ports[1])
    ca.wait_until("INPUTS_MISSING", lambda reply: reply.value == 0)
    ring.assert_served(kick)
    ring.assert_served(ring.fire())


def test_the_trajectory_is_of_one_turn_of_the_ring_and_shows_where_the_beam_was_lost(ring):
    def trajectory(turn):
        assert ca.put("TBT:TURN", turn) == NORMAL
        return [ca.get(f"TBT:ORBIT:{name}").values for name in ("X", "Y", "Q", "VALID")]

    ca, stored = ring.ca, ring.fire()
    assert ca.put("ORBIT:REF:CAPTURE", 1) == NORMAL
    assert trajectory(9) == [near(stored.x[:, 9]), near(stored.y[:, 9]), near([1] * 6), near([1] * 6)]
    assert trajectory(0)[0] == near(stored.x[:, 0] * [1, 1, NAN, 1, 1, 1])
    assert (trajectory(5000)[3].any(), ca.get("TBT:ORBIT:X").severity) == (False, INVALID)

    current = np.zeros_like(stored.x)
    current[:, 2] = [0.5, 0.5, 0.4, 0.2, 0, 0]  # an injection that does not get round once
    injected = ring.fire(Kick(current))
    x, _, q, valid = trajectory(2)
    assert (x, q, valid.tolist()) == (
        near(injected.x[:, 2] * [1, 1, 1, 1, NAN, NAN]),
        near(current[:, 2]),
        [1, 1, 1, 1, 0, 0],
    )
    assert ca.get("a:X").severity == INVALID

    current = np.ones_like(stored.x)
    current[3:, 200:] = current[:, 201:] = 0
    lost = ring.fire(Kick(current))
    assert trajectory(199)[::2] == [near(lost.x[:, 199]), near([1] * 6)]
    assert (trajectory(200)[2], ca.text("a:TBT:FAULT")) == (near([1, 1, 1, 0, 0, 0]), "BEAM_LOST")
