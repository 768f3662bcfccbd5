"""100 BPMs at 100 Hz with faults injected, and every valid value held against the truth: `soak.py [MINUTES] [SEED]`."""

import asyncio
import json
import random
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import caproto
import numpy as np
import yaml

from harness import HERE, MEGABYTE, Child, listen, row
from nlbpm.ca.protocol import NORMAL, Command, pack_text, read_header
from nlbpm.ca.sinks import ArraySink, ScalarSink
from nlbpm.loopback import HOST
from soak_electronics import BPMS, FAULTS, PARTS, PERIOD, RATE, SATURATION, TURNS, frame_now, shared_epoch
from soak_judge import LOOK_INTERVAL, Judge

OLDEST = 0.5 + 1 / RATE
LONGEST_RECOVERY = 15
RING = list(range(BPMS))
QUARTERS = np.reshape(RING, (PARTS, -1)).tolist()
_NOTICE = 20  # frames by which a command is sent early, so that all parts obey it in the same one


def write_ring(folder):
    inputs = {
        "button_order": "paper",
        "rate": RATE,
        "noise": 10,
        "turns_rate": "triggered",
        "turns_deadline": 1,
    }
    for key, start in (("signals", "RAW"), ("turns", "TBT")):
        inputs[key] = [f"{start}:$(NAME):{button}" for button in "1234"]
    ring = {"format": 1, "prefix": "OUT:", "inputs": inputs, "gains": "gains.yaml"}
    ring |= {"geometries": {"pipe": {"preset": "sirius-ring"}}, "limits": {"saturation": SATURATION}}
    ring["bpms"] = [{"name": f"B{bpm}", "geometry": "pipe"} for bpm in RING]
    (folder / "gains.yaml").write_text("format: 1\ngains: {}\n")
    (folder / "ring.yaml").write_text(yaml.safe_dump(ring))
    return folder / "ring.yaml"


@contextmanager
def raw_client(port, name):
    """A connection on which that PV has the id 1."""
    with socket.create_connection((HOST, port)) as connection:
        connection.sendall(pack_text(Command.CREATE_CHANNEL, name, second=13))
        yield connection


async def put(port, name, values):
    with raw_client(port, f"OUT:{name}") as connection:
        values = np.atleast_1d(values).astype(float)
        connection.sendall(bytes(caproto.WriteNotifyRequest(values, 6, len(values), 1, 1)))
        connection.setblocking(False)
        data = b""
        while (header := read_header(data, 0, len(data))) is None or header.command != Command.WRITE_NOTIFY:
            if header is None:
                data += await asyncio.wait_for(asyncio.get_running_loop().sock_recv(connection, 4096), 30)
            else:
                data = data[header.size + header.payload_size :]
        return header.parameter1 == NORMAL


class Mischief(ExitStack):
    """One fault after another, each with puts and triggers going on, and then the ring must come back whole."""

    def __init__(self, judge, epoch, seed):
        super().__init__()
        self.counts, self.ioc, self.longest_recovery = Counter(), None, 0.0
        self._judge, self._random, self._epoch = judge, random.Random(seed), epoch
        self._meanwhile = random.Random(seed + 1)
        self.parts = [self._start(part) for part in range(PARTS)]

    def _start(self, part, port=None):
        return self.enter_context(Child(HERE / "soak_electronics.py", part, self._epoch, port=port))

    def _command(self, bpms, **command):
        frame = frame_now() + _NOTICE
        for part, own in zip(self.parts, QUARTERS, strict=True):
            if set(bpms) & set(own):
                part.popen.stdin.write(json.dumps({"frame": frame, "bpms": bpms, **command}).encode() + b"\n")
                part.popen.stdin.flush()
        return frame

    def _some(self, *sizes):
        choices = {1: [self._random.choice(RING)], BPMS // PARTS: self._random.choice(QUARTERS), BPMS: RING}
        return choices[self._random.choice(sizes or list(choices))]

    async def _for_a_while(self, bpms, seconds, key, bad, good):
        self._judge.doing = f"{key} {bad} on {len(bpms)} BPMs for {seconds:.1f} s"
        self._command(bpms, **{key: bad})
        await asyncio.sleep(seconds)
        self._command(bpms, **{key: good})

    async def bad_signals(self):
        await self._for_a_while(self._some(), 1, "fault", self._random.choice([*FAULTS, "no beam"]), "")

    async def clock_step(self):
        whole_periods, any_size = (
            self._random.randint(1, 10) * PERIOD,
            round(10 ** self._random.uniform(6, 16)),
        )
        step = self._random.choice([whole_periods, any_size]) * self._random.choice([-1, 1])
        await self._for_a_while(self._some(), self._random.uniform(0.5, 4), "shift", step, 0)

    async def stall_and_drain(self):
        bpms, stall = self._some(BPMS // PARTS, BPMS), self._random.choice([0.05, 0.3, 1, 3, 10])
        drain = self._random.choice([1.5, 3, 100] if stall > 1 else [1.1, 1.5, 100])
        self._judge.doing = f"a stall of {len(bpms)} BPMs for {stall} s, drained at {drain}"
        self._command(bpms, stall=stall, drain=drain)
        await asyncio.sleep(stall * drain / (drain - 1))

    async def reconnection(self):
        self._command(self._some(BPMS // PARTS, BPMS), reconnect=True)

    async def frozen_server(self):
        server = self._random.choice(self.parts).popen
        server.send_signal(signal.SIGSTOP)
        await asyncio.sleep(self._random.choice([0.03, 0.3, 2, 7]))
        server.send_signal(signal.SIGCONT)

    async def killed_server(self):
        part = self._random.randrange(PARTS)
        self.parts[part].popen.kill()
        self.parts[part] = server = self._start(part, self.parts[part].port)
        await server.until(lambda: "serving" in server.log)

    async def stalled_client(self):
        with raw_client(self.ioc.port, "OUT:ORBIT:XY") as connection:
            connection.sendall(
                b"".join(bytes(caproto.EventAddRequest(20, 0, 1, n, 0, 0, 0, 1)) for n in range(100))
            )
            await asyncio.sleep(2)

    async def passing_clients(self):
        for _ in range(100):
            with raw_client(self.ioc.port, "OUT:B0:X") as connection:
                connection.sendall(self._meanwhile.randbytes(16))
                await asyncio.sleep(0.005)

    async def _put(self, name, value):
        self.counts["put"] += 1
        if not await put(self.ioc.port, name, value):
            self._judge.condemn(f"a put to {name} failed")

    async def _change(self, name, value, settings):
        self._judge.settings.append(settings)
        await self._put(name, value)
        await asyncio.sleep(OLDEST)  # for what is on its way to the judge
        self._judge.settings = [settings]

    async def _operate(self, timing_is_sound):
        """Change a setting and put it back. A mask does not move a position that has no noise."""
        bpm, usual = f"B{self._meanwhile.choice(RING)}", ("nonlinear", 0.0)
        # To enable a BPM is to say that its present timing is right.
        match self._meanwhile.choice(
            ["MODE", "OFFSET", "MASK", "ENABLE" if timing_is_sound else "MASK", "RELOAD"]
        ):
            case "MODE":
                await self._change("MODE", 0, ("linear", 0.0))
                await self._change("MODE", 1, usual)
            case "OFFSET":
                await self._change("ORBIT:OFFSET:X", [0.25] * BPMS, ("nonlinear", 0.25))
                await self._change("ORBIT:OFFSET:X", [0] * BPMS, usual)
            case "MASK":
                for corner in (1, 2, 3, 4, 0) * 4:
                    await self._put(f"{bpm}:MASK", corner)
            case "ENABLE":
                await self._put(f"{bpm}:ENABLE", 0)
                await self._put(f"{bpm}:ENABLE", 1)
            case "RELOAD":
                await self._put("RELOAD", 1)

    def _fire(self, bpms):
        self.counts["shot" if bpms == RING else "lone trigger"] += 1
        self._judge.shots.append((frame := self._command(bpms, fire=True), bpms))
        return frame

    async def _await(self, what, condition):
        started_at = time.monotonic()
        while not condition():
            if time.monotonic() - started_at > LONGEST_RECOVERY:
                self._judge.condemn(what)
                print(what, *self.ioc.log.splitlines()[-8:], sep="\n  ", file=sys.stderr)
                return
            await asyncio.sleep(0.02)
        self.longest_recovery = max(self.longest_recovery, time.monotonic() - started_at)

    async def _see_the_ring_whole(self):
        judge, since = self._judge, frame_now() + 2 * _NOTICE
        await self._await(
            "a BPM never came back", lambda: judge.usable == BPMS and judge.usable_frame > since
        )
        await asyncio.sleep(1.1)  # INPUTS_MISSING is posted once a second.
        await self._await("a waveform never reconnected", lambda: judge.inputs_missing == 0)
        shots = np.full(BPMS, ring_shot := self._fire(RING))
        await self._await("a shot was lost", lambda: (judge.records == shots).all())
        await asyncio.sleep(0.3)
        alone = [self._meanwhile.choice(RING)]
        shots[alone] = self._fire(alone)
        await self._await("a lone trigger was lost, or cost others", lambda: (judge.records == shots).all())
        if (judge.trajectory != ring_shot).any():
            judge.condemn("the trajectory is not the ring's last shot")

    async def run(self):
        faults = [self.bad_signals, self.clock_step] * 4 + [self.stall_and_drain] * 2
        faults += [self.reconnection, self.frozen_server, self.killed_server]
        faults += [self.stalled_client, self.passing_clients]
        await self._see_the_ring_whole()
        while True:
            for fault in self._random.sample(faults, len(faults)):
                self._judge.doing = fault.__name__
                under_way = asyncio.create_task(fault())
                await asyncio.sleep(0.3)
                self._fire(self._meanwhile.choice([RING, [self._meanwhile.choice(RING)]]))
                await asyncio.gather(
                    under_way, self._operate(fault not in (self.clock_step, self.stall_and_drain))
                )
                await self._see_the_ring_whole()
                self.counts[fault.__name__] += 1


def report(minutes, mischief, judge, resident):
    counts = judge.counts
    row(f"{minutes:g} minutes", dict(mischief.counts))
    row("Frames with a usable BPM, and INVALID scalars", f"{counts['frames']:,}, {counts['invalid']:,}")
    right = min(counts["values"], counts["records"]) > 0 == judge.wrong.total()
    judged = f"{counts['values']:,} valid values and {counts['records']:,} records"
    row("Wrong, mixed or lost", f"{judge.wrong.total()} in {judged}", "none", right)
    for example in judge.examples[:30]:
        row("", example)
    fresh = judge.oldest <= OLDEST
    oldest = f"{judge.oldest:.2f} s, during {judge.oldest_during}"
    row("Oldest value that stood as valid", oldest, f"at most {OLDEST}", fresh)
    row("  not counting this client's own delays, of up to", f"{judge.longest_held_up:.2f} s")
    row("Longest wait for the whole ring or a shot", f"{mischief.longest_recovery:.1f} s")
    flat = max(resident) <= 1.05 * min(resident)
    row("Resident memory", f"{min(resident):.1f} to {max(resident):.1f} MB", "within 5%", flat)
    return right and fresh and flat


async def main(minutes=15.0, seed=1):
    with ExitStack() as stack:
        ring = write_ring(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        judge = Judge(epoch := shared_epoch())
        mischief = stack.enter_context(Mischief(judge, epoch, seed))
        ioc = stack.enter_context(
            Child("-m", "nlbpm", "run", ring, search=[part.port for part in mischief.parts])
        )
        mischief.ioc = ioc
        for child in (*mischief.parts, ioc):
            await child.until(lambda child=child: "serving" in child.log)
        for names, sink in [
            ([f"B{bpm}:{plane}" for plane in "XY" for bpm in RING], ScalarSink(judge.take_scalars)),
            (["INPUTS_MISSING"], ArraySink(judge.take_inputs_missing, 1)),
            (["ORBIT:XY"], ArraySink(judge.take_vector, 2 * BPMS)),
            ([f"B{bpm}:TBT:X" for bpm in RING], ArraySink(judge.take_record, TURNS)),
            (["TBT:ORBIT:X"], ArraySink(judge.take_trajectory, BPMS)),
        ]:
            stack.enter_context(listen(ioc.port, [f"OUT:{name}" for name in names], sink))
        faults, end, resident = asyncio.create_task(mischief.run()), time.monotonic() + 60 * minutes, []
        while time.monotonic() < end and not faults.done() and ioc.popen.poll() is None:
            await asyncio.sleep(LOOK_INTERVAL)
            judge.look_at_ages()
            resident.append(ioc.resident() / MEGABYTE)
        if faults.done() or ioc.popen.poll() is not None:
            sys.exit(f"stopped early: {faults.done() and faults.exception()!r}\n{ioc.log[-3000:]}")
        faults.cancel()
    return 0 if report(minutes, mischief, judge, resident) else 1


if __name__ == "__main__":
    sys.exit(asyncio.run(main(*map(float, sys.argv[1:3]))))
