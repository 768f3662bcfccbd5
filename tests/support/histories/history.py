"""A ring's electronics, links and operators as events in time. Each BPM has a clock and a server of its own."""

import heapq
import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from nlbpm.ca.puts import PutRefusedError
from nlbpm.config.ring import load_ring
from support.histories import beam
from support.histories.beam import BPMS, NAMES
from support.histories.bench import Bench
from support.histories.oracle import Oracle
from support.live import TURNS, write_ring

ALL = tuple(range(BPMS))
_START = 1_100_000_000 * 10**9
_WIDTHS = {"signals": 4, "turns": 4, "lockin": 8}
_LOCKIN = {"x": {part: [f"RAW:$(NAME):{part}{button}" for button in "1234"] for part in "iq"}}


def make_ring(folder, rate=None, turns_rate=None, lockin_rate=None, invalid_value="nan", threads=1, **inputs):
    inputs |= {"rate": rate, "turns_rate": turns_rate, "lockin_rate": lockin_rate}
    inputs |= {"turns": TURNS if turns_rate else None, "lockin": _LOCKIN if lockin_rate else None}
    if rate is None:
        inputs["signals"] = None
    keys = {"optics": {"tune_x": beam.TUNE, "tune_y": 0.4}} if turns_rate or lockin_rate else {}
    return load_ring(write_ring(folder, NAMES, inputs, invalid_value=invalid_value, threads=threads, **keys))


@dataclass
class Link:
    clock_error: float = 0.0
    connection: int = 0  # counts them
    is_up: bool = False
    stalls: list = field(default_factory=list)  # (from, until, speed of the drain, skips)
    last_arrival: float = 0.0
    stored: dict = field(default_factory=dict)  # by kind: the last values and timestamp
    unmeasured: set = field(default_factory=set)  # kinds with no timestamp yet to tell a delay by
    received: dict = field(default_factory=dict)  # by kind: the last timestamp that arrived
    silent_until: float = 0.0
    dark_until: float = 0.0
    invalid_until: float = 0.0


class History:
    """Every method but `run` acts now; `at` does it later."""

    def __init__(self, ring, seed=0, fitting_time=0.02):
        self.ring, self.now, self.rng = ring, 0.0, np.random.default_rng(seed)
        timings = {"signals": ring.signals_timing, "turns": ring.turns_timing, "lockin": ring.lockin_timing}
        self.kinds = {kind: timing for kind, timing in timings.items() if timing}
        self.links = [Link() for _ in ALL]
        self.taken_at = {kind: [] for kind in self.kinds}  # of each reading
        self._events, self._order = [], itertools.count()
        self.fitting_time, self._paused_until = fitting_time, 0.0
        self.review_interval = 0.05
        self.bench = Bench(ring, self)
        self.oracle = Oracle(self)
        self._connect(ALL, booted=True)
        self._tick()
        for kind, timing in self.kinds.items():
            if not timing.single_shots:
                self.at(0.01, self._stream, kind)

    def stamp(self, time):
        return _START + round(time * 1e9)

    def at(self, time, action, *arguments, rank=0):
        heapq.heappush(self._events, (time, rank, next(self._order), action, arguments))

    def every(self, interval, start, end, action, *arguments):
        for time in np.arange(start, end, interval).tolist():
            self.at(time, action, *arguments)

    def run(self, until):
        in_the_ioc = (self._tick, self._finish_job, self._connect, self.put, self.reload, self.capture)
        while self._events[0][0] <= until:
            self.now, rank, _, action, arguments = heapq.heappop(self._events)
            if action in in_the_ioc and self.now < self._paused_until:
                self.at(self._paused_until, action, *arguments, rank=BPMS + 1)
            elif action == self._arrive:
                self._arrive(*self._with_the_rest_of_its_batch(rank, *arguments))
            else:
                action(*arguments)
        self.now = until

    def idle(self, until):
        """Run through a long time in which nothing happens, with few reviews."""
        usual, self.review_interval = self.review_interval, 5
        self.run(until - 5)
        self.review_interval = usual
        self.run(until)

    # The electronics.

    def trigger(self, kind, bpms=ALL, readout=0.0):
        """Take one reading. With `readout`, each BPM stamps and sends it up to so many seconds later."""
        number = len(self.taken_at[kind])
        self.taken_at[kind].append(self.now)
        if kind == "lockin":
            values = beam.lockin(number, len(self.taken_at["signals"]))
        else:
            values = {"signals": beam.signals, "turns": beam.waveforms}[kind](number)
        for bpm in bpms:
            if readout:
                self.at(self.now + readout * bpm / BPMS, self._send, kind, bpm, number, values[bpm])
            else:
                self._send(kind, bpm, number, values[bpm])
        return number

    def _stream(self, kind):
        self.trigger(kind)
        self.at(self.now + self.kinds[kind].period, self._stream, kind)

    def _send(self, kind, bpm, number, values):
        link, now = self.links[bpm], self.now
        if now < link.silent_until:
            return
        is_sound = now >= max(link.dark_until, link.invalid_until)
        values, severity = values * (now >= link.dark_until), 3 * (now < link.invalid_until)
        stamp = self.stamp(now + link.clock_error)
        link.stored[kind] = values, stamp, severity
        arrival = now + 2e-5 * (bpm + 1) + 5e-5 * self.rng.random()
        for start, until, speed, skips in link.stalls:
            if skips and start + 3 * self.kinds[kind].period < now < until - self.kinds[kind].period:
                return
            arrival = max(arrival, until + (now - start) / speed)
        link.last_arrival = max(arrival, link.last_arrival, self._paused_until)
        link.stalls = [stall for stall in link.stalls if stall[1] + (now - stall[0]) / stall[2] > now]
        if link.is_up:
            if kind in link.unmeasured:
                link.unmeasured.remove(kind)
                self.oracle.hidden_delay[bpm] += link.last_arrival - now
                by_arrival = self.kinds[kind].single_shots and not self.kinds[kind].by_timestamp
                self.oracle.may_be_out_of_step[bpm] |= by_arrival and link.last_arrival - now > 0.1
            reading = (number if is_sound else None, self._updates(kind, bpm, values, stamp, severity))
            self.at(link.last_arrival, self._arrive, kind, bpm, link.connection, [reading], rank=1 + bpm)

    def _updates(self, kind, bpm, values, stamp, severity):
        return [(_WIDTHS[kind] * bpm + place, value, stamp, severity) for place, value in enumerate(values)]

    # Faults.

    def stall(self, bpms, seconds, speed=math.inf, skips=False):
        """Nothing arrives for a time. Then the backlog drains at `speed` times real time, or its middle is skipped."""
        for bpm in bpms:
            self.links[bpm].stalls.append((self.now, self.now + seconds, speed, skips))

    def pause_ioc(self, seconds):
        self._paused_until = max(self._paused_until, self.now + seconds)

    def step_clock(self, bpms, seconds):
        for bpm in bpms:
            self.links[bpm].clock_error += seconds

    def reconnect(self, bpms, seconds, booted=False):
        self.at(self.now + seconds, self._connect, bpms, booted)
        for bpm in bpms:
            link = self.links[bpm]
            link.connection, link.is_up, link.stalls, link.last_arrival = link.connection + 1, False, [], 0.0
            for kind, index in self._inputs(bpm):
                self.bench.connect(kind, index, False)
        self.at(self.now + 0.001, self._look)

    def spoil(self, bpms, seconds, how):
        """`how` is silent, dark or invalid."""
        for bpm in bpms:
            setattr(self.links[bpm], f"{how}_until", self.now + seconds)

    def _inputs(self, bpm):
        return [(kind, _WIDTHS[kind] * bpm + place) for kind in self.kinds for place in range(_WIDTHS[kind])]

    def _connect(self, bpms, booted):
        for bpm in bpms:
            link = self.links[bpm]
            if link.is_up:
                continue
            link.is_up, link.stalls, link.last_arrival = True, [], 0.0
            for kind, index in self._inputs(bpm):
                self.bench.connect(kind, index, True)
            for kind in self.kinds:
                never_processed = np.zeros((4, 0) if kind == "turns" else _WIDTHS[kind]), 0, 3
                stored = never_processed if booted else link.stored.get(kind, never_processed)
                missed_a_shot = self.kinds[kind].single_shots and stored[1] != link.received.get(kind)
                if stored is never_processed or missed_a_shot:
                    link.unmeasured.add(kind)
                self.bench.deliver(kind, self._updates(kind, bpm, *stored))

    # Operators.

    def put(self, suffix, value):
        self.oracle.expect(suffix, value)
        self.bench.put(suffix, value)
        self.oracle.check()

    def reload(self, scale):
        self.oracle.expect("RELOAD", scale)
        self.bench.reload(np.full((BPMS, 4), float(scale)))
        self.oracle.check()

    def capture(self):
        try:
            if not self.bench.capture():
                return self.at(self.now + 0.005, self.capture)
        except PutRefusedError:
            return None
        return self.oracle.check_capture()

    # The IOC's side.

    def _with_the_rest_of_its_batch(self, rank, kind, bpm, connection, readings):
        while self._events[0][:2] == (self.now, rank) and self._events[0][4][:3] == (kind, bpm, connection):
            readings += heapq.heappop(self._events)[4][3]
        return kind, bpm, connection, readings

    def _arrive(self, kind, bpm, connection, readings):
        if connection == self.links[bpm].connection:
            self.links[bpm].received[kind] = readings[-1][1][0][2]
            self.oracle.delivered(kind, bpm, [number for number, _ in readings if number is not None])
            self.bench.deliver(kind, [update for _, updates in readings for update in updates])

    def after_frame(self):
        self.oracle.check_orbit()

    def run_job(self, job, then):
        self.at(self.now + self.fitting_time, self._finish_job, job, then)

    def _finish_job(self, job, then):
        then(job())
        self.oracle.check()

    def _look(self):
        if self.now < self._paused_until:
            return math.inf
        deadline = self.bench.tick()
        self.oracle.check(reviewed=True)
        return deadline

    def _tick(self):
        self.at(
            max(min(self._look(), self.now + self.review_interval), self.now + 0.001),
            self._tick,
            rank=BPMS + 1,
        )
