"""A scan of a live ring: the raw PVs, recorded while the knobs are monitored. Nothing is ever put."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.client import Client
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.links import Link
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import State, StateSink
from nlbpm.config.ring import Ring
from nlbpm.errors import InputError
from nlbpm.tools.record.capture import Captured, Recorder, Request
from nlbpm.tools.record.fit import fit_captured
from nlbpm.tools.scan.readings import MODES, Readings

_CONNECT_SECONDS = 5.0
_EARLY_SECONDS = 0.15  # The orbit can show a step before the knob's own update arrives.
_STEADY = 0.01  # of a knob's whole range: a readback's noise, or a slow ramp, is no step
_SECONDS_BETWEEN_LINES = 0.5


class KnobHistory:
    """A knob's updates, by this host's clock. It is NaN while disconnected or INVALID."""

    def __init__(self) -> None:
        self.times, self.values = [-math.inf], [math.nan]

    def add(self, when: float, value: float) -> None:
        self.times.append(when)
        self.values.append(value if math.isfinite(value) else math.nan)

    def steady_values(self, times: Floats, settle: float) -> Floats:
        """Its value at each of these times, or NaN if it had stepped just before, or was about to."""
        values = np.array(self.values)
        known = values[np.isfinite(values)]
        allowed = _STEADY * np.ptp(known) if len(known) else 0.0
        first, now, last = (
            np.searchsorted(self.times, times + shift, "right") - 1 for shift in (-settle, 0, _EARLY_SECONDS)
        )
        moved = np.array([np.ptp(values[start : end + 1]) for start, end in zip(first, last, strict=True)])
        return np.where(moved <= allowed, values[now], np.nan)


class LiveScan:
    def __init__(
        self,
        ring: Ring,
        knobs: Sequence[str],
        request: Request,
        searching: ClientSettings,
        say: Callable[[str], None],
    ) -> None:
        self._ring, self._knobs, self._say = ring, tuple(knobs), say
        self._histories = [KnobHistory() for _ in knobs]
        self._said_at = [-math.inf] * len(knobs)
        self._client = Client(knobs, StateSink(self._take), searching, self._on_link)
        self.recorder = Recorder(ring, request, searching, say)

    async def run(self) -> None:
        with self._client:
            deadline = time.monotonic() + _CONNECT_SECONDS
            while problem := self._knob_problem():
                if time.monotonic() > deadline:
                    raise InputError(problem)
                await asyncio.sleep(0.02)
            await self.recorder.run()

    def _knob_problem(self) -> str | None:
        for knob, link, history in zip(self._knobs, self._client.links, self._histories, strict=True):
            if link.problem:
                return (
                    f"the knob {knob}: {link.problem}; check its name and EPICS_CA_ADDR_LIST, or give --table"
                )
            if math.isnan(history.values[-1]):
                return f"the knob {knob} is INVALID, or is not a number"
        return None

    def _take(self, knob: int, state: State) -> None:
        value, now = state.number if state.severity < Severity.INVALID else math.nan, time.time()
        if value != self._histories[knob].values[-1] and now - self._said_at[knob] > _SECONDS_BETWEEN_LINES:
            self._said_at[knob] = now
            self._say(f"{self._knobs[knob]} is {value:.12g}")
        self._histories[knob].add(now, value)

    def _on_link(self, knob: int, link: Link) -> None:
        if link.problem and not math.isnan(self._histories[knob].values[-1]):
            self._say(f"{self._knobs[knob]}: {link.problem}; readings are left out until it is back")
            self._histories[knob].add(time.time(), math.nan)

    def readings(self, settle: float) -> Readings:
        """Those that were taken while every knob stood still."""
        captured = self.recorder.captured
        if captured is None or not captured.captures:
            raise InputError(
                f"nothing was recorded: {(captured and captured.cut_short) or 'it was stopped first'}"
            )
        times = np.array(captured.received) / 1e9
        settings = np.column_stack([history.steady_values(times, settle) for history in self._histories])
        kept = np.isfinite(settings).all(axis=1)
        if not kept.any():
            raise InputError(
                f"the knobs never stood still for {settle:g} s; step more slowly, or lower --settle"
            )
        positions = np.stack([self._orbits(captured, mode) for mode in MODES], axis=2)
        return Readings(self._knobs, tuple(self._ring.names), settings[kept], positions[kept])

    def _orbits(self, captured: Captured, mode: str) -> Floats:
        """(captures, BPMs, PLANES). That of a shot is the mean of its usable turns."""
        settings = replace(captured.settings, linear=mode == "linear")
        recording = fit_captured(self._ring, "", replace(captured, settings=settings))
        samples = np.stack([recording.x, recording.y], axis=-1)
        orbits = np.empty((len(captured.captures), *samples.shape[1:]))
        for capture in range(len(orbits)):
            own = samples[recording.samples_of(capture)]
            with np.errstate(invalid="ignore"):
                orbits[capture] = np.nansum(own, axis=0) / np.isfinite(own).sum(axis=0)
        return orbits
