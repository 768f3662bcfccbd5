"""Real EPICS base IOCs as upstream peers."""

import json
import sys
import time
from pathlib import Path

import numpy as np

from nlbpm.loopback import free_port, loopback_environment
from support.processes import Process

# EPICS time at monotonic zero, in ns; odd, so that a timestamp cut to microseconds shows.
EPOCH = (time.time_ns() - time.monotonic_ns() - 631_152_000 * 10**9) // 1000 * 1000 + 123


def _record(name, frames, kind):
    if kind is None:
        return ""
    if kind in ("ai", "longin"):
        return f'record({kind}, "{name}") {{ field(TSE, -2) field(MDEL, -1) }}\n'
    length = max(np.size(frame) for frame in frames)
    return f'record(waveform, "{name}") {{ field(TSE, -2) field(FTVL, "{kind}") field(NELM, {max(length, 1)}) }}\n'


class BaseIoc(Process):
    """Posts each input's list of values (or of waveforms) round and round, one a frame.

    `kind` is `ai`, `longin` or a waveform's element type, or a dict of them by name. None leaves the record to
    `database`. With `mute`, no record is processed until it is fired.
    """

    def __init__(self, folder, inputs, rate=10.0, kind="ai", port=None, database="", wait=True, mute=False):
        self.port = port or free_port()
        self.period = round(1e9 / rate)
        self.names = list(inputs)
        self._commands = 0
        stem = folder / f"base-{self.port}"
        kinds = kind if isinstance(kind, dict) else dict.fromkeys(inputs, kind)
        records = [_record(name, frames, kinds[name]) for name, frames in inputs.items()]
        stem.with_suffix(".db").write_text("".join(records) + database)
        setup = {
            "database": str(stem.with_suffix(".db")),
            "period": self.period,
            "epoch": EPOCH,
            "inputs": {} if mute else inputs,
        }
        stem.with_suffix(".json").write_text(_json(setup))
        command = [
            sys.executable,
            "-P",
            Path(__file__).with_name("base_ioc_main.py"),
            stem.with_suffix(".json"),
        ]
        super().__init__(command, stem.with_suffix(".log"), loopback_environment(serve=self.port))
        if wait:
            try:
                self.wait_for_log("base is ready")
            except BaseException:
                self.kill()
                raise

    def frame_of(self, stamp):
        """The number of the frame that had exactly this timestamp, or None."""
        frame, rest = divmod(stamp - EPOCH, self.period)
        return None if rest else frame

    def frame_now(self):
        return time.monotonic_ns() // self.period

    def command(self, **command):
        self.popen.stdin.write(_json(command).encode() + b"\n")
        self.popen.stdin.flush()
        self._commands += 1
        self.wait_for_log("obeyed", count=self._commands)

    def change(self, start="", **changes):
        """Set `frames`, `mute`, `every` (nth frame), `shift` (ns) or a fixed `stamp` of the inputs that start so."""
        self.command(inputs={name: changes for name in self.names if name.startswith(start)})

    def fire(self, values, stamp=None):
        """Process records once. Those with TSE = -2 take `stamp`, or else the time now."""
        self.command(fire=values, stamp=stamp or EPOCH + time.monotonic_ns())

    def set_frames(self, frames):
        self.command(inputs={name: {"frames": values} for name, values in frames.items()})


def _json(data):
    return json.dumps(data, default=lambda array: array.tolist())
