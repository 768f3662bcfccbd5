"""Upstream EPICS base IOCs misbehave. Time is counted in the healthy BPMs' frames, not by the test's clock."""

import signal
from itertools import pairwise

import numpy as np
import pytest

from nlbpm.loopback import free_port
from support.libca import INVALID, MINOR, NO_ALARM
from support.live import Rig, button_inputs, write_ring
from support.processes import wait_for
from support.relay import Relay
from support.round_pipe import round_pipe_signals

NS = 10**9
X = np.linspace(-6, 6, 7)  # Each frame has its own position, so that a value from another frame shows.
SIGNALS = 1e6 * round_pipe_signals(X, 2.0)
FRAMES_TO_INVALID, FRAMES_TO_RETURN = 5, 100  # 0.5 s and 10 s


class Watch:
    """ORBIT:X from now on."""

    def __init__(self, ca, base):
        self.ca, self.base, self.updates = ca, base, ca.monitor("ORBIT:X")

    def frames(self):
        numbered = ((self.base.frame_of(each.stamp), each.values) for each in list(self.updates))
        return {number: values for number, values in numbered if number is not None}

    def until(self, bpms, usable, within):
        """Wait for these BPMs to be usable or not, in at most so many frames from now."""
        start = self.base.frame_now()

        def reached():
            return [
                n
                for n, values in self.frames().items()
                if n > start and (np.isfinite(values[bpms]) == usable).all()
            ]

        assert wait_for(reached, f"BPMs {bpms} to be usable={usable}", timeout=60)[0] <= start + within

    def check(self, healthy):
        """Every value is its own frame's, timestamps rise, and the healthy BPMs lost no frame that was sent."""
        frames = self.frames()
        for number, values in frames.items():
            assert np.nanmax(np.abs(values - X[number % len(X)]), initial=0) < 1e-3
            assert np.isfinite(values[healthy]).all(), number
        assert all(before.stamp < after.stamp for before, after in pairwise(list(self.updates)))
        assert list(frames) == list(range(min(frames), max(frames) + 1))


def all_usable(ca, count):
    ca.wait_until("ORBIT:USABLE", lambda reply: reply.value == count, timeout=60)


@pytest.mark.timeout(400)
def test_a_ring_of_100_servers_rides_out_killed_frozen_moved_and_absent_ones(rig):
    names = [f"b{index}" for index in range(100)]
    ports = [free_port() for _ in range(101)]

    def start(index, **options):
        return rig.base(button_inputs(names[index], SIGNALS), **{"port": ports[index], **options})

    bases = []
    for first in range(0, 99, 11):
        bases += [start(index, wait=False) for index in range(first, first + 11)]
        for base in bases[first:]:
            base.wait_for_log("base is ready")
    ca = rig.client(rig.ioc(write_ring(rig.folder, names, {"deadline": 0.25}), ports))
    all_usable(ca, 99)
    assert (ca.text("b99:STATUS"), ca.get("b99:X").severity) == ("DISCONNECTED", INVALID)
    watch = Watch(ca, bases[0])

    bases[10].kill()
    bases[20].kill()
    bases[30].signal(signal.SIGSTOP)
    watch.until([10, 20, 30], False, FRAMES_TO_INVALID)
    assert [ca.text(f"b{index}:STATUS") for index in (10, 30)] == ["DISCONNECTED", "STALE"]
    ca.wait_for_text("b30:STATUS", "DISCONNECTED")

    start(10, port=ports[100])
    start(20, kind="longin")
    start(99)
    bases[30].signal(signal.SIGCONT)
    watch.until([10, 20, 30, 99], True, FRAMES_TO_RETURN)
    watch.check([index for index in range(99) if index not in (10, 20, 30)])


def test_a_connection_that_is_silently_cut_is_given_up_and_made_again(rig):
    healthy, remote = rig.base(button_inputs("a", SIGNALS)), rig.base(button_inputs("b", SIGNALS))
    relay = rig.enter_context(Relay(remote.port))
    ca = rig.client(
        rig.ioc(write_ring(rig.folder, ["a", "b"], {"deadline": 0.25}), [healthy.port, relay.port])
    )
    all_usable(ca, 2)
    watch = Watch(ca, healthy)
    relay.cut()
    watch.until([1], False, FRAMES_TO_INVALID)
    relay.restore()  # The old connection stays dead, and nobody is told.
    watch.until([1], True, FRAMES_TO_RETURN)
    watch.check([0])


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("faults")) as rig:
        names = ["a", "b", "c"]
        rig.upstream = rig.base(
            {key: value for name in names for key, value in button_inputs(name, SIGNALS).items()}
        )
        # The residual's limits are tested here, and the watch would refuse a step that they only flag.
        ring = write_ring(
            rig.folder, names, {"noise": 9}, limits={"saturation": 1e6}, invalid_value="nan", watch=False
        )
        rig.served = rig.ioc(ring, [rig.upstream.port])
        rig.ca = rig.client(rig.served)
        yield rig


@pytest.fixture
def ring(shared):
    all_usable(shared.ca, 3)
    yield shared.ca, shared.upstream
    shared.upstream.change(shift=0, stamp=None, mute=False)
    shared.upstream.set_frames(button_inputs("a", SIGNALS))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"stamp": 0}, "STAMP_ZERO"),
        ({"stamp": 10**18}, "STAMP_REPEATED"),
        ({"shift": -3600 * NS}, "STAMP_BEHIND"),
        ({"shift": 10**8 * NS // 10}, "STAMP_AHEAD"),
        ({"mute": True}, "NO_DATA"),
    ],
)
def test_one_bad_clock_is_named_and_neither_stalls_nor_steers_the_ring(ring, change, fault):
    ca, base = ring
    watch = Watch(ca, base)
    base.change("RAW:a:", **change)
    watch.until([0], False, FRAMES_TO_INVALID)
    ca.wait_for_text("a:INPUT_FAULT", fault)
    assert (ca.text("a:STATUS"), ca.get("a:X").severity, ca.text("CLOCK_FAULT")) == ("STALE", INVALID, "NONE")
    base.change(shift=0, stamp=None, mute=False)
    watch.until([0], True, FRAMES_TO_INVALID)
    watch.check([1, 2])


def test_a_bpm_that_always_comes_after_the_deadline_is_named_late(rig):
    prompt = rig.base(button_inputs("a", SIGNALS) | button_inputs("c", SIGNALS), rate=2)
    late = rig.base(button_inputs("b", SIGNALS), rate=2)
    late.command(setup={"delay": 350_000_000})
    ring = write_ring(rig.folder, ["a", "b", "c"], {"rate": 2, "deadline": 0.1})
    ca = rig.client(rig.ioc(ring, [prompt.port, late.port]))
    ca.wait_for_text("b:INPUT_FAULT", "LATE")
    assert [ca.text(f"{name}:STATUS") for name in "abc"] == ["OK", "STALE", "OK"]


def test_one_button_that_posts_nothing_makes_its_bpm_stale(ring):
    ca, base = ring
    base.change("RAW:a:2", mute=True)
    ca.wait_for_text("a:INPUT_FAULT", "INCOMPLETE")
    assert ca.text("a:STATUS") == "STALE"


@pytest.mark.parametrize(
    ("change", "fault"),
    [({"stamp": 0}, "STAMP_ZERO"), ({"stamp": 10**18}, "STAMP_REPEATED"), ({"mute": True}, "NO_DATA")],
)
def test_when_all_clocks_stop_everything_is_invalid_with_a_later_timestamp(ring, change, fault):
    ca, base = ring
    x = ca.monitor("b:X")
    base.change(**change)
    wait_for(lambda: x[-1].severity == INVALID)
    ca.wait_for_text("b:INPUT_FAULT", fault)
    assert (np.isnan(x[-1].value), ca.get("ORBIT:XY").severity, ca.get("ORBIT:VALID").values.any()) == (
        True,
        INVALID,
        False,
    )
    base.change(stamp=None, mute=False)
    wait_for(lambda: x[-1].severity == NO_ALARM and base.frame_of(x[-1].stamp))
    assert all(before.stamp < after.stamp for before, after in pairwise(list(x)))


@pytest.mark.parametrize(("shift", "fault"), [(-3600 * NS, "STAMP_BEHIND"), (10**7 * NS, "STAMP_AHEAD")])
def test_when_all_clocks_step_positions_go_on_under_timestamps_that_rise(ring, shared, shift, fault):
    ca, base = ring
    x = ca.monitor("b:X")
    base.change(shift=shift)
    ca.wait_for_text("CLOCK_FAULT", fault)
    seen = len(x)
    wait_for(lambda: len(x) > seen + 5)
    assert (x[-1].severity, ca.get("CLOCK_FAULT").severity) == (NO_ALARM, MINOR)
    shared.served.wait_for_log(f"clocks are wrong ({fault})", timeout=30)
    base.change(shift=0)
    ca.wait_for_text("CLOCK_FAULT", "NONE")
    wait_for(lambda: base.frame_of(x[-1].stamp))
    assert all(before.stamp < after.stamp for before, after in pairwise(list(x)))


@pytest.mark.parametrize(
    ("signals", "status", "severity"),
    [
        (np.array([[3.0, -8, 11, 2]]), "NO_BEAM", INVALID),
        (SIGNALS * 100, "SATURATED", INVALID),
        (SIGNALS[3:4] * [1.3, 1, 1, 1], "POOR_FIT", MINOR),
        (SIGNALS[3:4] * [0.2, 1, 1, 1], "BAD_SIGNAL", INVALID),
        (1e6 * round_pipe_signals([11.8], [0.0]), "OUT_OF_RANGE", INVALID),
    ],
)
def test_a_bad_beam_or_signal_is_flagged_for_that_bpm_alone_until_it_is_back(ring, signals, status, severity):
    ca, base = ring
    base.set_frames(button_inputs("a", signals))
    ca.wait_for_text("a:STATUS", status)
    x = ca.get("a:X")
    assert (x.severity, np.isnan(x.value), ca.get("b:X").severity) == (
        severity,
        severity == INVALID,
        NO_ALARM,
    )
    base.set_frames(button_inputs("a", SIGNALS))
    ca.wait_for_text("a:STATUS", "OK")


def test_an_input_that_is_invalid_upstream_makes_its_outputs_invalid(ring):
    ca, base = ring
    base.command(fields={"RAW:a:4.HIHI": "1", "RAW:a:4.HHSV": "INVALID"})
    ca.wait_for_text("a:INPUT_FAULT", "UPSTREAM_INVALID")
    ca.wait_for_text("a:STATUS", "BAD_SIGNAL")
    assert ca.get("a:X").severity == INVALID
    base.command(fields={"RAW:a:4.HHSV": "NO_ALARM"})
    ca.wait_for_text("a:STATUS", "OK")


def test_a_backlog_is_dropped_and_counted_and_the_newest_frame_wins(ring, shared):
    ca, base = ring
    dropped, watch = ca.get("FRAMES_DROPPED").value, Watch(ca, base)
    shared.served.signal(signal.SIGSTOP)
    stopped = base.frame_now()
    wait_for(lambda: base.frame_now() > stopped + 20)
    resumed = base.frame_now()
    shared.served.signal(signal.SIGCONT)
    wait_for(lambda: max(watch.frames()) > resumed)
    assert not [number for number in watch.frames() if stopped + 1 < number < resumed - FRAMES_TO_INVALID]
    ca.wait_until("FRAMES_DROPPED", lambda reply: reply.value >= dropped + 15)


def test_a_servers_stored_value_is_not_served_and_latest_needs_no_common_clock(rig):
    bases = [rig.base(button_inputs(name, SIGNALS[:1])) for name in "ab"]
    theirs = rig.client(*bases, prefix="RAW:")
    theirs.wait_until("b:4", lambda reply: reply.value > 0)
    bases[0].change(stamp=0)
    bases[1].change(mute=True, shift=-(10**16))
    ring = write_ring(rig.folder, ["a", "b"], {"sync": "latest"}, invalid_value="hold")
    ca = rig.client(rig.ioc(ring, [base.port for base in bases]))
    ca.wait_for_text("a:STATUS", "OK")
    ca.wait_for_text("b:STATUS", "STALE")
    assert ca.get("b:X").value == 0  # Nothing to hold: it never had a value.
    bases[1].change(mute=False)
    ca.wait_for_text("b:STATUS", "OK")
    bases[1].kill()
    held = ca.wait_until("b:X", lambda reply: reply.severity == INVALID)
    assert held.value == pytest.approx(X[0], abs=1e-3)
