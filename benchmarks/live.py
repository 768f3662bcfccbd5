"""The whole IOC over real sockets, beside its peers. Give the names of rows to run only those."""

import asyncio
import gc
import signal
import sys
from functools import partial

from harness import HERE, MEGABYTE, Child, Trial, alternate, listen, row
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ArraySink
from nlbpm.ioc.tuning import ask_for_short_slices

NAMES = {"nlbpm": "nlbpm", "base_calc": "EPICS base", "softioc_aioca": "pythonSoftIOC"}
RATES = (5, 10, 20, 50, 100, 200, 500, 1000, 1500, 2000, 3000, 4000, 5000, 6250, 8000, 10_000)
SECONDS = 3


async def beside_base(title, servers):
    with Trial("nlbpm", 100, 100, servers) as trial:
        started = await trial.start()
        with Trial("base_calc", 100, 100, servers) as peer:
            await peer.start()
            ours, base = await alternate(partial(trial.burst, SECONDS), partial(peer.burst, SECONDS))
        resident = trial.ioc.peak_resident() / MEGABYTE
    row(f"{title}: nlbpm", ours, "none lost", not ours.lost)
    row(f"{title}: EPICS base", base)
    return ours, base, started, resident


async def frame():
    ours, base, started, resident = await beside_base("100 BPMs at 100 Hz", 1)
    row(
        "  CPU, nlbpm / base",
        f"{ours.cpu_ms / base.cpu_ms:.2f}",
        "at most 0.35",
        ours.cpu_ms <= 0.35 * base.cpu_ms,
    )
    for percentile in (50, 99):
        ratio = ours.latency_ms(percentile) / base.latency_ms(percentile)
        row(f"  latency at {percentile}%, nlbpm / base", f"{ratio:.2f}", "at most 1", ratio <= 1)
    row("  peak resident memory", f"{resident:.0f} MB", "under 400", resident < 400)
    row("  from start to the first whole frame", f"{started:.1f} s", "within 5", started < 5)


async def servers():
    ours, base, *_ = await beside_base("The same from 100 servers", 100)
    row("  CPU, nlbpm / base", f"{ours.cpu_ms / base.cpu_ms:.2f}", "at most 1", ours.cpu_ms <= base.cpu_ms)


def is_behind(result):
    """It loses over 1% of the frames, or they or their sender are 0.1 s late."""
    return result.lost > 0.01 * result.frames or result.latency_ms(50) > 100 or result.slipped


async def rates():
    keeping_up = dict.fromkeys(NAMES, 0)
    for rate in RATES:
        for ioc in list(keeping_up if rate != 1000 else NAMES):
            with Trial(ioc, 100, rate) as trial:
                await trial.start()
                result = await trial.burst(10 if rate == 1000 and ioc == "nlbpm" else SECONDS)
            if rate == 1000:
                row(
                    f"100 BPMs at 1 kHz: {NAMES[ioc]}",
                    result,
                    "none lost",
                    not (result.lost or result.slipped) if ioc == "nlbpm" else None,
                )
            if ioc not in keeping_up:
                continue
            if is_behind(result):
                row(f"{NAMES[ioc]} holds {keeping_up.pop(ioc)} Hz, and is behind at {rate} Hz", result)
            else:
                keeping_up[ioc] = rate
    for ioc, rate in keeping_up.items():
        row(f"{NAMES[ioc]} still holds {rate} Hz", "")


async def fastest():
    """nlbpm alone, for longer at each rate."""
    for feedback, client in ((False, "500 scalars"), (True, "ORBIT:XY")):
        held = 0
        for rate in RATES[RATES.index(3000) :]:
            with Trial("nlbpm", 100, rate, feedback=feedback) as trial:
                await trial.start()
                result = await trial.burst(10)
            row(f"  {rate} Hz", result)
            if is_behind(result):
                break
            held = rate
        row(f"Frame rate held, with a client of {client}", f"{held} Hz", "at least 4000", held >= 4000)


async def scale():
    with Trial("nlbpm", 1000, 100) as large:
        started = await large.start()
        with Trial("nlbpm", 100, 100) as small:
            await small.start()
            thousand, hundred = await alternate(partial(large.burst, SECONDS), partial(small.burst, SECONDS))
        resident, ratio = large.ioc.peak_resident() / MEGABYTE, thousand.cpu_ms / hundred.cpu_ms
    row("1,000 BPMs at 100 Hz", thousand, "none lost", not thousand.lost)
    row("  CPU, 1,000 / 100 BPMs", f"{ratio:.1f}", "at most 11", ratio <= 11)
    row("  peak resident memory", f"{resident:.0f} MB", "under 1,000", resident < 1000)
    row("  from start to the first whole frame", f"{started:.1f} s", "within 10", started < 10)


async def displays():
    async def in_company():
        with Child(HERE / "bystanders.py", 100, trial.ioc.port, elsewhere=True) as others:
            await others.until(lambda: "connected" in others.log)
            return await trial.burst(5)

    with Trial("nlbpm", 100, 100, feedback=True) as trial:
        await trial.start()
        alone, beside = await alternate(partial(trial.burst, 5), in_company)
    ratio = beside.latency_ms(99) / alone.latency_ms(99)
    row("Feedback on ORBIT:XY, alone", alone)
    row("  beside 20 displays and an archiver", beside, "none lost", not beside.lost)
    row("  latency at 99%, beside / alone", f"{ratio:.2f}", "at most 2", ratio <= 2)


async def records():
    async def with_records():
        source.popen.send_signal(signal.SIGCONT)
        seen = len(phases)
        await source.until(lambda: any(phases[seen:]), partial(trial.electronics.send, 0.2))
        seen = len(phases)
        result = await trial.burst(5)
        processed.append(sum(phases[seen:]))
        source.popen.send_signal(signal.SIGSTOP)
        await trial.electronics.send(1)
        return result

    phases, processed = [], []
    with Child(HERE / "electronics.py", 100, 16_384, 1, elsewhere=True) as source:
        await source.until(lambda: "serving" in source.log)
        with Trial("nlbpm", 100, 100, feedback=True, waveforms=source.port, turns_rate=1, threads=2) as trial:
            await trial.start()
            sink = ArraySink(lambda _, update: phases.append(update.severity < Severity.INVALID), 100)
            with listen(trial.ioc.port, ["OUT:OPTICS:PHASE_X"], sink):
                beside, alone = await alternate(with_records, partial(trial.burst, 5))
    row("Feedback on ORBIT:XY, alone", alone)
    row(f"  during {sum(processed)} records of 100 × 16,384 turns", beside, "none lost", not beside.lost)
    median, tail = (beside.latency_ms(percentile) / alone.latency_ms(percentile) for percentile in (50, 99))
    row("  latency at 50% and 99%, during / alone", f"{median:.2f}, {tail:.2f}", "at most 2", tail <= 2)


ROWS = {each.__name__: each for each in (frame, servers, rates, fastest, scale, displays, records)}


async def main(names):
    with Trial("nlbpm", 100, 100) as trial:  # Fills the caches of maps and compiled code.
        await trial.start()
    ask_for_short_slices()  # The electronics and the client would have hosts of their own.
    gc.disable()  # This process's own pauses would count as the IOC's latency.
    for name in names or ROWS:
        await ROWS[name]()
        gc.collect()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"no row is named {min(unknown)}; there are {', '.join(ROWS)}")
    asyncio.run(main(sys.argv[1:]))
