"""How long feedback is blind at a start: on empty caches, and after `nlbpm compile`."""

import asyncio
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from electronics import write_ring
from harness import HERE, Child, Trial, listen, row
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ArraySink


def _empty_caches(folder):
    os.environ.update(NUMBA_CACHE_DIR=f"{folder}/numba", NLBPM_CACHE_DIR=f"{folder}/maps")


async def _start(waveforms, cores=None):
    """Seconds until the first whole frame, and until the first shot's optics."""
    began = time.monotonic()
    with Trial("nlbpm", 100, 100, waveforms=waveforms, turns_rate=1) as trial:
        if cores:
            os.sched_setaffinity(trial.ioc.popen.pid, cores)
        seconds, phases = await trial.start(ready="on port"), []
        sink = ArraySink(lambda _, update: phases.append(update.severity < Severity.INVALID), 100)
        with listen(trial.ioc.port, ["OUT:OPTICS:PHASE_X"], sink):
            await trial.ioc.until(lambda: any(phases))
        return seconds, time.monotonic() - began


def _cold(waveforms, title, cores):
    with tempfile.TemporaryDirectory() as folder:
        _empty_caches(folder)
        frame, shot = asyncio.run(_start(waveforms, cores))
        row(f"Empty caches, {title}", f"{frame:.1f} s; {shot:.1f} s to the first shot")


def _compiled(waveforms):
    with tempfile.TemporaryDirectory() as folder:
        _empty_caches(folder)
        ring, began = write_ring(Path(folder), 100, 100, 1), time.monotonic()
        subprocess.run([sys.executable, "-m", "nlbpm", "compile", ring], check=True, capture_output=True)
        row("nlbpm compile", f"{time.monotonic() - began:.1f} s")
        cached = set(Path(folder).rglob("*"))
        seconds, _ = asyncio.run(_start(waveforms))
        row("  then, to the first whole frame", f"{seconds:.1f} s", "under 3", seconds < 3)
        late = sorted(path.name for path in set(Path(folder).rglob("*")) - cached)
        row("  left for the IOC to compile", " ".join(late) or "nothing", "nothing", not late)


def main():
    with Child(HERE / "electronics.py", 100, 1024, 1) as source:
        asyncio.run(source.until(lambda: "serving" in source.log))
        asyncio.run(_start(source.port))  # This process's own kernels are not to be counted.
        _cold(source.port, "one core", {min(os.sched_getaffinity(0))})
        _cold(source.port, "all cores", None)
        _compiled(source.port)


if __name__ == "__main__":
    main()
