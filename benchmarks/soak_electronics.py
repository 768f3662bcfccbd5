"""A quarter of the soak's ring: `soak_electronics.py PART`. Each line of its input is a JSON command.

Frame k is measured at k periods of the monotonic clock, which all processes share. The beam is somewhere else in each
frame and BPM, with no noise, so a position tells when and where it was measured.
"""

import asyncio
import json
import os
import sys
import time
from collections import defaultdict
from functools import cache

import numpy as np

import nlbpm
from nlbpm.ca.environment import ServerSettings
from nlbpm.ca.protocol import Severity, host_stamp
from nlbpm.ca.server import Server
from nlbpm.ca.store import PvSpec, Store

BPMS, RATE, PARTS, TURNS = 100, 100, 4, 32
PERIOD = 10**9 // RATE
CYCLE = 4001  # frames until the beam repeats
SATURATION = 1e6
FAULTS = ("silent", "invalid", "dead button", "saturated", "nan", "zero clock", "frozen clock")
_SIRIUS_K = 8.574318
_LONGEST_CATCH_UP = 20  # frames


def frame_now():
    return time.monotonic_ns() // PERIOD


@cache
def beam():
    """Signals (frames, BPMs, 4), and what each mode should serve: (frames, x of all BPMs and then y)."""
    x, y = np.random.default_rng(1).uniform(-3, 3, (2, CYCLE, BPMS))
    signals = 1e6 * nlbpm.load_map("sirius-ring").signals(x, y)
    linear = [_SIRIUS_K * (signals @ signs) / signals.sum(-1) for signs in ([-1, 1, -1, 1], [-1, -1, 1, 1])]
    return signals, {"nonlinear": np.hstack([x, y]), "linear": np.hstack(linear)}


def turns_of(frame):
    """The rows of `beam` that a shot fired in this frame holds."""
    return (frame + np.arange(TURNS)) % CYCLE


class Part:
    """A command is carried out in its `frame`, on those of its `bpms` that are here."""

    def __init__(self, part, epoch):
        self._bpms, self._epoch = np.arange(BPMS).reshape(PARTS, -1)[part], epoch
        names = [f"B{bpm}:{button}" for bpm in self._bpms for button in "1234"]
        self.store = Store(
            [PvSpec(f"RAW:{name}") for name in names]
            + [PvSpec(f"TBT:{name}", length=TURNS) for name in names]
        )
        self._scalars, self._waveforms = np.arange(2 * len(names)).reshape(2, -1, 4)
        self.store.cells["stamp"] = 0  # as records that have never been processed
        self._faults, self._shifts = np.full(len(self._bpms), "", object), np.zeros(len(self._bpms), np.int64)
        self._commands, self._unread = defaultdict(list), b""
        self._held_from, self._held_until, self._drain = 0, 0, np.inf
        self._server = Server(self.store, ServerSettings.from_environment())

    def _read_commands(self):
        if not (data := os.read(0, 1 << 16)):
            os._exit(0)
        *lines, self._unread = (self._unread + data).split(b"\n")
        for command in map(json.loads, lines):
            self._commands[command["frame"]].append(command)

    def _obey(self, command, frame):
        chosen = np.isin(self._bpms, command["bpms"])
        if "fault" in command:
            self._faults[chosen] = command["fault"]
        if "shift" in command:
            self._shifts[chosen] = command["shift"]
        if "stall" in command:
            self._held_from, self._held_until = frame, frame + command["stall"] * RATE
            self._drain = command["drain"]
        if "reconnect" in command:
            self._server.__exit__()
            self._server = Server(self.store, ServerSettings.from_environment()).__enter__()
        if "fire" in command and command["frame"] == frame:
            self._post(self._waveforms, beam()[0][turns_of(frame)].transpose(1, 2, 0), frame, chosen)

    def _post(self, pvs, signals, frame, chosen=True):
        faults, stamps = self._faults, self.store.cells["stamp"]
        signals = signals[self._bpms] * 1.0
        for fault, value in (("dead button", 0), ("saturated", SATURATION), ("nan", np.nan)):
            signals[faults == fault, 0] = value
        signals[faults == "no beam"] = 0
        stamp = np.broadcast_to((self._epoch + frame * PERIOD + self._shifts)[:, None], pvs.shape).copy()
        stamp[faults == "zero clock"] = 0
        stamp[faults == "frozen clock"] = stamps[pvs[faults == "frozen clock"]]

        heard = (faults != "silent") & chosen
        pvs, signals = pvs[heard], signals[heard]
        severities = np.where(faults[heard] == "invalid", Severity.INVALID, 0)
        if signals.ndim == 3:
            self.store.arrays.update(zip(pvs.ravel().tolist(), signals.reshape(-1, TURNS), strict=True))
            signals = np.zeros(pvs.shape)
        self.store.post_numbers(pvs, signals, np.sign(severities), severities, 0)
        stamps[pvs] = stamp[heard]  # The store makes every timestamp rise, which these need not.

    def _sent_at(self, frame):
        """In frames. What a stall has held up leaves at `drain` times the rate."""
        return max(frame, self._held_until + (frame - self._held_from) / self._drain)

    async def run(self):
        asyncio.get_running_loop().add_reader(0, self._read_commands)
        beam()
        self._server.__enter__()
        print("serving", flush=True)
        frame = frame_now()
        while True:
            frame += 1
            await asyncio.sleep(max(self._sent_at(frame) / RATE - time.monotonic(), 0))
            if frame_now() > self._sent_at(frame) + _LONGEST_CATCH_UP:  # This process was frozen.
                frame, self._held_until = frame_now(), 0
                self._drain = np.inf
            for due in sorted(each for each in self._commands if each <= frame):
                for command in self._commands.pop(due):
                    self._obey(command, frame)
            self._post(self._scalars, beam()[0][frame % CYCLE], frame)
            self._server.flush()


def shared_epoch():
    """The timestamp of frame 0."""
    return host_stamp() - time.monotonic_ns()


if __name__ == "__main__":
    asyncio.run(Part(int(sys.argv[1]), int(sys.argv[2])).run())
