"""100 BPMs at 100 Hz with faults injected, and every valid value held against the truth: `soak.py [MINUTES]`."""

import asyncio
import random
import signal
import socket
import sys
import tempfile
import time
from collections import Counter, deque
from contextlib import ExitStack, contextmanager
from pathlib import Path

import caproto
import numpy as np
import yaml

from electronics import write_ring
from harness import MEGABYTE, Child, listen, row
from nlbpm.ca.protocol import Command, Severity, host_stamp, pack_text
from nlbpm.ca.sinks import ArraySink, ScalarSink
from nlbpm.loopback import HOST

BPMS, RATE, PARTS = 100, 100, 4
# Each frame's beam is 0.93 mm from the last one's, and noise moves a position by up to some 0.03 mm rms.
JITTER, TOLERANCE = 0.5, 0.3
OLDEST = 0.5 + 1 / RATE
BPM_FAULTS = "SILENT INVALID DEAD_BUTTON SATURATED NAN CLOCK_ZERO CLOCK_FROZEN CLOCK_BACK CLOCK_AHEAD"


class Judge:
    """Holds the scalars X and Y, and ORBIT:XY, against the truth of the same timestamp."""

    def __init__(self):
        self.counts, self.worst, self.oldest = Counter(), 0.0, 0.0
        self._truth, self._waiting = {}, deque()
        self._standing = np.full(2 * BPMS, np.inf)  # When each scalar that is valid now was measured.

    def take_truth(self, _, update):
        self._truth[update.stamp] = update.values.astype(float)
        if len(self._truth) > 10 * RATE:
            del self._truth[next(iter(self._truth))]

    def take_vector(self, _, update):
        if update.severity < Severity.INVALID:
            self.counts["frames"] += 1
            known = np.isfinite(update.values).nonzero()[0]
            self._waiting.append((time.monotonic(), update.stamp, known, update.values[known]))

    def take_scalars(self, updates, count):
        batch = updates[:count]
        self._standing[batch["input"]] = np.where(
            batch["severity"] < Severity.INVALID, batch["stamp"], np.inf
        )
        valid = batch[batch["severity"] < Severity.INVALID]
        self.counts["invalid"] += count - len(valid)
        for stamp in np.unique(valid["stamp"]).tolist():
            own = valid[valid["stamp"] == stamp]
            self._waiting.append((time.monotonic(), stamp, own["input"], own["value"]))

    def judge(self):
        self.oldest = max(self.oldest, (host_stamp() - self._standing.min()) / 1e9)
        while self._waiting and self._waiting[0][0] < time.monotonic() - 1:
            _, stamp, places, values = self._waiting.popleft()
            # A vector that only withdraws a BPM repeats its frame, a few microseconds later.
            truth = self._truth.get(stamp - stamp % (10**9 // RATE))
            errors = np.full(len(values), np.nan) if truth is None else np.abs(values - truth[places])
            self.counts["valid"] += len(values)
            self.counts["wrong"] += int((~(errors <= TOLERANCE)).sum())
            self.worst = np.nanmax(errors, initial=self.worst)


@contextmanager
def raw_client(port, name):
    """A connection on which that PV has the id 1."""
    with socket.create_connection((HOST, port)) as connection:
        connection.sendall(pack_text(Command.CREATE_CHANNEL, name, second=13))
        yield connection


class Mischief(ExitStack):
    """One fault after another. The first simulator, which also tells the truth, is never stopped."""

    def __init__(self, ring):
        super().__init__()
        self.counts, self.ioc_port = Counter(), None
        self._ring, self._random = ring, random.Random(1)
        self.parts = [self._simulate(part) for part in range(PARTS)]

    def _simulate(self, part, port=None):
        options = ["--part", f"{part + 1}/{PARTS}", "--gain-error", 0, "--set", f"JITTER={JITTER}"]
        return self.enter_context(Child("-m", "nlbpm", "simulate", self._ring, *options, port=port))

    async def _put(self, port, name, text):
        with raw_client(port, name) as connection:
            connection.sendall(bytes(caproto.WriteNotifyRequest([text.encode()], 0, 1, 1, 1)))
            await asyncio.sleep(0.1)

    async def bad_bpm(self):
        bpm, fault = self._random.randrange(BPMS), self._random.choice(BPM_FAULTS.split())
        port = self.parts[bpm * PARTS // BPMS].port
        await self._put(port, f"OUT:SIM:B{bpm}:FAULT", fault)
        await asyncio.sleep(1)
        await self._put(port, f"OUT:SIM:B{bpm}:FAULT", "NONE")

    async def bad_quarter(self):
        part, fault = self._random.randrange(1, PARTS), self._random.choice(BPM_FAULTS.split())
        for text in (fault, "NONE"):
            await self._put(self.parts[part].port, f"OUT:SIM{part + 1}:FAULT", text)
            await asyncio.sleep(1)

    async def beam_loss(self):
        # The truth is lost last and returns first, so that it covers every BPM that has beam.
        for text, parts in (("lost", range(PARTS)[::-1]), ("stored", range(PARTS))):
            for part in parts:
                await self._put(self.parts[part].port, f"OUT:SIM{part + 1}:BEAM", text)
            await asyncio.sleep(1)

    async def frozen_server(self):
        server = self._random.choice(self.parts[1:]).popen
        server.send_signal(signal.SIGSTOP)
        await asyncio.sleep(self._random.choice([0.03, 0.3, 2, 7]))
        server.send_signal(signal.SIGCONT)

    async def killed_server(self):
        part = self._random.randrange(1, PARTS)
        self.parts[part].popen.kill()
        self.parts[part] = server = self._simulate(part, self.parts[part].port)
        await server.until(lambda: "serving" in server.log)

    async def stalled_client(self):
        with raw_client(self.ioc_port, "OUT:ORBIT:XY") as connection:
            connection.sendall(
                b"".join(bytes(caproto.EventAddRequest(20, 0, 1, n, 0, 0, 0, 1)) for n in range(100))
            )
            await asyncio.sleep(2)

    async def passing_clients(self):
        for _ in range(100):
            with raw_client(self.ioc_port, "OUT:B0:X") as connection:
                connection.sendall(self._random.randbytes(16))
                await asyncio.sleep(0.005)

    async def operator(self):
        name = f"OUT:B{self._random.randrange(BPMS)}:ENABLE"
        for text in ("disabled", "enabled"):
            await self._put(self.ioc_port, name, text)

    async def run(self):
        faults = [self.bad_bpm] * 4 + [
            self.bad_quarter,
            self.beam_loss,
            self.frozen_server,
            self.killed_server,
        ]
        faults += [self.stalled_client, self.passing_clients, self.operator]
        while True:
            for fault in self._random.sample(faults, len(faults)):
                await fault()
                self.counts[fault.__name__] += 1
                await asyncio.sleep(0.5)


async def main(minutes):
    with ExitStack() as stack:
        ring = write_ring(Path(stack.enter_context(tempfile.TemporaryDirectory())), BPMS, RATE)
        ring.write_text(ring.read_text() + yaml.safe_dump({"limits": {"saturation": 500_000}}))
        mischief, judge = stack.enter_context(Mischief(ring)), Judge()
        ioc = stack.enter_context(
            Child("-m", "nlbpm", "run", ring, search=[part.port for part in mischief.parts])
        )
        mischief.ioc_port = ioc.port
        for child in (*mischief.parts, ioc):
            await child.until(lambda child=child: "serving" in child.log)
        stack.enter_context(
            listen(mischief.parts[0].port, ["OUT:SIM1:ORBIT:XY"], ArraySink(judge.take_truth, 2 * BPMS))
        )
        await asyncio.sleep(3)
        scalars = [f"OUT:B{bpm}:{plane}" for plane in "XY" for bpm in range(BPMS)]
        stack.enter_context(listen(ioc.port, scalars, ScalarSink(judge.take_scalars)))
        stack.enter_context(listen(ioc.port, ["OUT:ORBIT:XY"], ArraySink(judge.take_vector, 2 * BPMS)))
        faults, end, resident = asyncio.create_task(mischief.run()), time.monotonic() + 60 * minutes, []
        while time.monotonic() < end and not faults.done() and ioc.popen.poll() is None:
            await asyncio.sleep(0.05)
            judge.judge()
            resident.append(ioc.resident() / MEGABYTE)
        if faults.done() or ioc.popen.poll() is not None:
            sys.exit(f"stopped early: {faults.done() and faults.exception()!r}\n{ioc.log[-3000:]}")
        faults.cancel()
    counts = judge.counts
    row(f"{minutes:g} minutes, {mischief.counts.total()} faults", dict(mischief.counts))
    row("Frames with a usable BPM, and INVALID scalars", f"{counts['frames']:,}, {counts['invalid']:,}")
    right = counts["valid"] > 0 == counts["wrong"]
    row("Valid values that were wrong", f"{counts['wrong']} of {counts['valid']:,}", "none", right)
    row("  largest error", f"{judge.worst:.3f} mm")
    row(
        "Oldest value that stood as valid",
        f"{judge.oldest:.2f} s",
        f"at most {OLDEST}",
        judge.oldest <= OLDEST,
    )
    flat = max(resident) <= 1.05 * min(resident)
    row("Resident memory", f"{min(resident):.1f} to {max(resident):.1f} MB", "within 5%", flat)
    return 0 if right and flat and judge.oldest <= OLDEST else 1


if __name__ == "__main__":
    sys.exit(asyncio.run(main(float(sys.argv[1]) if len(sys.argv) > 1 else 15)))
