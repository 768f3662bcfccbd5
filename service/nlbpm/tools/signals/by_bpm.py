"""A file of recorded signals as a source for calibration: each BPM's raw samples, in the paper's order."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.errors import InputError
from nlbpm.files.table.units import Scale
from nlbpm.tools.bpms import BpmSet
from nlbpm.tools.signals.source import Reading, open_signals

MAX_SAMPLES = 8_000_000  # of all BPMs together


def read_signals(
    path: Path,
    bpms: BpmSet,
    warn: Callable[[str], None],
    *,
    bpm: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    scale: Scale | None = None,
) -> dict[str, Floats]:
    """`bpm` chooses one of the BPMs that the file names, or else says whose the signals are."""
    parts: dict[str, list[Floats]] = {}
    problems: dict[int, str] = {}
    count = 0
    with open_signals(path, bpms, Reading(bpm, columns, decimal, scale), strict=True) as signals:
        for rows in signals:
            count += len(rows.values)
            if count > MAX_SAMPLES:
                raise InputError(f"{path}: there are more samples than the limit of {MAX_SAMPLES:,}")
            problems |= rows.problems
            for name, group in rows.groups.items():
                owner = name or bpms.sole_name(signals.sole_name, path)
                parts.setdefault(owner, []).append(rows.values[group])
    if problems:
        first = signals.table.error(*min(problems.items()))
        warn(f"left out {len(problems):,} unreadable rows; the first: {first}")
    return {name: bpms[name].order.to_paper(np.concatenate(values)) for name, values in parts.items()}
