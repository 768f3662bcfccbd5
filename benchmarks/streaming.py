"""`nlbpm fit` on ten million rows: its peak memory beside that on few rows, and its speed beside NumPy's."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sirius import exact_signals

BLOCK = 100_000  # rows, which the long file repeats
LIMIT_MB = 500


def _write_signals(path, blocks):
    """Returns the x of one block. One row in it cannot be read."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-5, 5, (2, BLOCK))
    rows = [",".join(f"{value:.3f}" for value in row) for row in (2e5 * exact_signals(x + 1j * y)).tolist()]
    rows[BLOCK // 2], x[BLOCK // 2] = "timeout,,,", np.nan
    text = "\n".join(rows) + "\n"
    with path.open("w") as file:
        file.write("b1,b2,b3,b4\n")
        for _ in range(blocks):
            file.write(text)
    return x


def _fit(signals, positions):
    """CPU seconds and peak resident MB of one run."""
    command = [sys.executable, "-m", "nlbpm", "fit", "sirius-ring", signals, "--order", "paper"]
    with positions.open("wb") as file:
        process = subprocess.Popen(command, stdout=file, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"nlbpm fit exited with {process.returncode}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def _check(positions, x, blocks):
    """Every row is there, and the last block's are still in their places."""
    with positions.open() as file:
        last = np.loadtxt(file, delimiter=",", usecols=0, skiprows=1 + (blocks - 1) * BLOCK)
    np.testing.assert_allclose(last, x, atol=1e-3)


def _numpy_seconds(positions, folder):
    """To read and write one block of four columns with loadtxt and savetxt, and fit nothing."""
    start = time.process_time()
    values = np.loadtxt(positions, delimiter=",", skiprows=1, usecols=range(4), max_rows=BLOCK)
    np.savetxt(folder / "copy.csv", values, "%.9g", ",")
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="needs 100 bytes of TMPDIR for each")
    blocks = max(parser.parse_args().rows // BLOCK, 2)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        signals, positions = folder / "signals.csv", folder / "positions.csv"
        _write_signals(signals, 1)
        _fit(signals, positions)  # Fill the caches.
        short_seconds, short_mb = _fit(signals, positions)
        x = _write_signals(signals, blocks)
        seconds, mb = _fit(signals, positions)
        _check(positions, x, blocks)
        plain = min(_numpy_seconds(positions, folder) for _ in range(3)) / BLOCK
        size = signals.stat().st_size / 1e6
    each = (seconds - short_seconds) / ((blocks - 1) * BLOCK)
    print(f"{blocks * BLOCK:,} rows, {size:.0f} MB of text, in {seconds:.1f} s of CPU")
    print(f"peak memory: {mb:.0f} MB (limit {LIMIT_MB}), {mb / short_mb:.2f} times that for {BLOCK:,} rows")
    print(f"each row: {each * 1e6:.2f} us, {each / plain:.2f} times NumPy's loadtxt and savetxt with no fit")
    return 0 if mb < LIMIT_MB else 1


if __name__ == "__main__":
    sys.exit(main())
