"""Turn-by-turn records through the IOC, from socket to socket. Give the names of rows to run only those."""

import asyncio
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from electronics import write_ring
from fit import CESR_FITS_PER_SECOND
from harness import HERE, MEGABYTE, Child, listen, row
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ArraySink
from sirius import exact_signals, polynomial_position

_SIGNALS = exact_signals(8 * np.random.default_rng(1).random(102_400) * np.exp(1j * np.arange(102_400)))


def polynomial_ns():
    """As in fit.py: the least of several times."""
    times = []
    for _ in range(10):
        start = time.thread_time()
        polynomial_position(_SIGNALS)
        times.append(time.thread_time() - start)
    return 1e9 * min(times) / len(_SIGNALS)


@dataclass
class Run:
    lost: int
    cores: float  # the CPU of all the IOC's threads
    turn_ns: float  # the same, for one turn of one BPM
    peak: int  # bytes


class ShotTrial(ExitStack):
    """An IOC on a source of 16-bit waveforms. `monitored` adds a client of every BPM's x and y turns."""

    def __init__(self, turns, rate, bpms=100, optics=True, monitored=False, threads=1):
        super().__init__()
        self._turns, self._rate, self._bpms, self._stamps = turns, rate, bpms, []
        self._source = self.enter_context(Child(HERE / "electronics.py", bpms, turns, rate))
        folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._ring = write_ring(folder, bpms, None, rate, optics, turns, threads)
        # A shot counts when the first of these comes with no alarm: every BPM is in it.
        self._names = ["OUT:OPTICS:PHASE_X" if optics else "OUT:ORBIT:XY"]
        if monitored:
            self._names += [f"OUT:B{bpm}:TBT:{plane}" for bpm in range(bpms) for plane in "XY"]

    def _take(self, index, update):
        if index == 0 and update.severity == Severity.NO_ALARM:
            self._stamps.append(update.stamp)

    async def start(self):
        await self._source.until(lambda: "serving" in self._source.log)
        self.ioc = self.enter_context(Child("-m", "nlbpm", "run", self._ring, search=[self._source.port]))
        self.enter_context(listen(self.ioc.port, self._names, ArraySink(self._take, max(self._turns, 4096))))
        await self.ioc.until(lambda: len(self._stamps) >= 3)

    async def run(self, shots):
        first, cpu, start = len(self._stamps) - 1, self.ioc.cpu_seconds(), time.monotonic()
        await self.ioc.until(lambda: len(self._stamps) > first + shots)
        cores = (self.ioc.cpu_seconds() - cpu) / (time.monotonic() - start)
        sent = round((self._stamps[first + shots] - self._stamps[first]) * self._rate / 1e9)
        turn_ns = 1e9 * cores * sent / (shots * self._rate * self._bpms * self._turns)
        return Run(sent - shots, cores, turn_ns, self.ioc.peak_resident())


async def run_shots(shots, *arguments, **options):
    with ShotTrial(*arguments, **options) as trial:
        await trial.start()
        return await trial.run(shots)


async def _beside_polynomial(title, limit, **options):
    with ShotTrial(16_384, 2, **options) as trial:
        await trial.start()
        rounds = [(await trial.run(8), polynomial_ns()) for _ in range(5)]
    turn_ns = statistics.median(run.turn_ns for run, _ in rounds)
    ratio = statistics.median(run.turn_ns / peer for run, peer in rounds)
    figure = f"{turn_ns:.0f} ns, {ratio:.2f} times the polynomial; {sum(run.lost for run, _ in rounds)} lost"
    row(title, figure, f"at most {limit}", ratio <= limit if limit else None)


async def plain():
    await _beside_polynomial("A turn of a BPM, 100 × 16,384 a shot", 3, optics=False)


async def optics():
    await _beside_polynomial("The same with optics", 6)


async def monitored():
    await _beside_polynomial("The same with optics, and x and y monitored", None, monitored=True)


async def short():
    with ShotTrial(1024, 10, monitored=True) as trial:
        await trial.start()
        rounds = [(await trial.run(50), polynomial_ns()) for _ in range(5)]
    cores = sorted(run.cores for run, _ in rounds)
    figure = f"{cores[2]:.2f} of a core ({cores[0]:.2f} to {cores[-1]:.2f}); "
    figure += f"{statistics.median(run.turn_ns / peer for run, peer in rounds):.1f} times the polynomial; "
    figure += f"{sum(run.lost for run, _ in rounds)} of 250 lost"
    row("100 × 1,024 at 10 Hz, with optics, x and y monitored", figure, "at most 0.25", cores[2] <= 0.25)


async def lengths():
    """Memory is what the peak has beyond that of the same ring on 128 turns."""
    for bpms, turns in ((100, 16_384), (100, 65_536), (16, 65_536), (16, 262_144), (16, 1_048_576)):
        idle = await run_shots(5, 128, 10, bpms)
        run = await run_shots(6, turns, min(2, 4e6 / (bpms * turns)), bpms)
        each = (run.peak - idle.peak) / (bpms * (turns - 128))
        figure = f"{run.turn_ns:.0f} ns and {each:.0f} bytes a turn; {run.peak / MEGABYTE:.0f} MB in all"
        row(f"{bpms} × {turns:,}, with optics", figure, "at most 100 bytes", each <= 100)


async def most():
    """The source takes its CPU from the same cores."""
    for with_optics in (False, True):
        held = 0
        for rate in (4, 8, 12, 16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96):
            try:
                shots = run_shots(5 * rate, 16_384, rate, optics=with_optics, threads=2)
                if (await asyncio.wait_for(shots, 20)).lost:
                    break
            except TimeoutError:
                break
            held = rate * 100 * 16_384
        title = f"Most turns a second with none lost, {'with' if with_optics else 'no'} optics"
        row(title, f"{held / 1e6:.1f} million, {held / CESR_FITS_PER_SECOND:.2f} of CESR's")


ROWS = {each.__name__: each for each in (plain, optics, monitored, short, lengths, most)}


async def main(names):
    await run_shots(1, 128, 10)  # Fills the caches of maps and compiled code.
    for name in names or ROWS:
        await ROWS[name]()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"no row is named {min(unknown)}; there are {', '.join(ROWS)}")
    asyncio.run(main(sys.argv[1:]))
