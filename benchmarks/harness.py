"""An IOC under test between the electronics and a client, and what one burst of frames through it measures."""

import asyncio
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from electronics import Electronics, write_ring
from nlbpm.ca.client import Client
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ArraySink, ScalarSink
from nlbpm.loopback import HOST, free_port, loopback_environment

HERE = Path(__file__).parent
OUTPUTS = ("X", "Y", "Q", "CHI2", "RESIDUAL")
MEGABYTE = 1e6


def scalar_outputs(bpms):
    return [f"OUT:B{bpm}:{output}" for bpm in range(bpms) for output in OUTPUTS]


def row(name, figure, limit=None, met=None):
    verdict = "" if met is None else f"  [{limit}: {'met' if met else 'MISSED'}]"
    print(f"{name:<58} {figure}{verdict}", flush=True)


class Child:
    """A Python process on loopback, stopped by its id. One that plays another host runs only on idle CPUs."""

    def __init__(self, *words, search=(), elsewhere=False, port=None):
        self.port = port or free_port()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.popen = subprocess.Popen(
            [sys.executable, *map(str, words)],
            env=os.environ | loopback_environment(search, self.port),
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
        )
        if elsewhere:
            os.sched_setscheduler(self.popen.pid, os.SCHED_IDLE, os.sched_param(0))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.popen, self._log:
            self.popen.kill()

    @property
    def log(self):
        return os.pread(self._log.fileno(), 1 << 24, 0).decode(errors="replace")

    def cpu_seconds(self):
        """Of all its threads, from the kernel's clock for that process."""
        return time.clock_gettime(~self.popen.pid << 3 | 2)

    def resident(self):
        return psutil.Process(self.popen.pid).memory_info().rss

    def peak_resident(self):
        return 1024 * int(Path(f"/proc/{self.popen.pid}/status").read_text().split("VmHWM:")[1].split()[0])

    async def until(self, condition, step=None):
        """Wait for something that this process is to bring about."""
        deadline = time.monotonic() + 180
        while not condition():
            if self.popen.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{self.popen.args} never got ready:\n{self.log[-3000:]}")
            await (step() if step else asyncio.sleep(0.05))


def listen(port, names, sink):
    return Client(names, sink, ClientSettings(((HOST, port),)))


@dataclass
class Result:
    frames: int
    cpu: float
    latencies: np.ndarray  # of the frames whose outputs all came
    slip: float  # seconds by which the last frame was sent late, when the IOC left the electronics no CPU

    def __add__(self, other):
        latencies, slip = np.r_[self.latencies, other.latencies], max(self.slip, other.slip)
        return Result(self.frames + other.frames, self.cpu + other.cpu, latencies, slip)

    slipped = property(lambda self: self.slip > 0.1)
    lost = property(lambda self: self.frames - len(self.latencies))
    cpu_ms = property(lambda self: 1e3 * self.cpu / self.frames)

    def latency_ms(self, percentile):
        return 1e3 * np.percentile(self.latencies, percentile) if len(self.latencies) else np.inf

    def __str__(self):
        return (
            f"{self.cpu_ms:.3f} ms of CPU a frame, latency {self.latency_ms(50):.2f} ms "
            f"(99%: {self.latency_ms(99):.2f}), {self.lost} of {self.frames} lost"
        ) + (f"; the sender fell {self.slip:.1f} s behind" if self.slipped else "")


class Trial(ExitStack):
    """Latency runs from just before a frame's first input is sent until its last output has been received.

    `ioc` is `nlbpm` or a script in peers/. The client monitors five scalars a BPM or, as feedback does, `ORBIT:XY`.
    """

    def __init__(
        self, ioc, bpms, rate, servers=1, feedback=False, waveforms=None, turns_rate=None, threads=1
    ):
        super().__init__()
        self.electronics = self.enter_context(Electronics(bpms, rate, servers))
        if ioc == "nlbpm":
            folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
            command = ["-m", "nlbpm", "run", write_ring(folder, bpms, rate, turns_rate, threads=threads)]
        else:
            command = [HERE / "peers" / f"{ioc}.py", bpms]
        self._started_at = time.monotonic()
        self.ioc = self.enter_context(
            Child(*command, search=self.electronics.ports + ([waveforms] if waveforms else []))
        )
        self._batches = []
        self._names = ["OUT:ORBIT:XY"] if feedback else scalar_outputs(bpms)
        self._sink = ArraySink(self._take_vector, 2 * bpms) if feedback else ScalarSink(self._take_scalars)

    def _take_scalars(self, updates, count):
        now, batch = time.monotonic(), updates[:count]
        self._batches.append((now, batch["stamp"][batch["severity"] < Severity.INVALID.value]))

    def _take_vector(self, _, update):
        self._batches.append(
            (time.monotonic(), np.array([update.stamp] * (update.severity < Severity.INVALID), np.int64))
        )

    def _arrivals(self, frames):
        """When each frame's last output came; NaN for one that lacks any."""
        stamps = np.concatenate([np.zeros(0, np.int64)] + [stamps for _, stamps in self._batches])
        times = np.repeat([at for at, _ in self._batches], [len(stamps) for _, stamps in self._batches])
        self._batches.clear()
        # pythonSoftIOC holds time in a double, so a timestamp may be off by a fraction of a microsecond.
        numbers, rest = np.divmod(stamps - self.electronics.epoch + 500, self.electronics.period)
        ours = (rest < 1000) & (numbers >= frames.start) & (numbers < frames.stop)
        last = np.zeros(len(frames))
        np.maximum.at(last, numbers[ours] - frames.start, times[ours])
        counts = np.bincount(numbers[ours] - frames.start, minlength=len(frames))
        return np.where(counts >= len(self._names), last, np.nan)

    async def start(self, ready="serving"):
        """Seconds from its start until the first whole frame. They come singly, so that a slow IOC has one too."""
        sent = []

        async def send():
            sent.append(await self.electronics.send(self.electronics.period / 1e9))
            await asyncio.sleep(0.2)

        await self.ioc.until(lambda: ready in self.ioc.log)
        self.enter_context(listen(self.ioc.port, self._names, self._sink))
        await self.ioc.until(lambda: sent and np.isfinite(self._arrivals(sent[-1])).any(), send)
        return time.monotonic() - self._started_at

    async def burst(self, seconds):
        await self.electronics.send(0.5)
        cpu = self.ioc.cpu_seconds()
        frames = await self.electronics.send(seconds)
        cpu = self.ioc.cpu_seconds() - cpu
        slip = (self.electronics.frame_now() - frames[-1]) * self.electronics.period / 1e9
        seen = None
        while seen != len(self._batches):  # An IOC that is behind gets the time to finish.
            seen = len(self._batches)
            await asyncio.sleep(0.15)
        latencies = self._arrivals(frames) - [self.electronics.sent_at[frame] for frame in frames]
        return Result(len(frames), cpu, latencies[np.isfinite(latencies)], slip)


async def alternate(*bursts, rounds=4):
    """Each one's total over several rounds. They take turns, so that all meet the same machine."""
    results = [[await burst() for burst in bursts] for _ in range(rounds)]
    return [sum(own[1:], own[0]) for own in zip(*results, strict=True)]
