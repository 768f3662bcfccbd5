"""Which of the ring's BPMs the model has, and what the others are probably called there."""

import re
from collections.abc import Callable, Sequence
from difflib import get_close_matches

import numpy as np

from nlbpm.config.model_table import ModelTable, read_model_table
from nlbpm.config.ring import Ring
from nlbpm.files.terminal import counted
from nlbpm.tools.check.findings import Finding

_MOST_NAMED = 40
_SLIP = 3  # times the model's distances between BPMs


def model_in_words(ring: Ring) -> str:
    if ring.model is None:
        return "without a model"
    total = len(ring.bpms)
    return f"with a model of {total - len(_lacking(ring)):,} of {counted(total, 'BPM')}"


def model_findings(ring: Ring) -> list[Finding]:
    if not (ring.model and ring.optics):
        return []
    table = read_model_table(ring.path.parent / ring.optics.model) if ring.optics.model else None
    findings = _places(ring, table) if table else []
    if lacking := _lacking(ring):
        spellings = _spellings(lacking, ring.names, table) if table else {}
        names = [f"{name} ({spellings[name]}?)" if name in spellings else name for name in lacking]
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        text = (
            f"the model lacks {counted(len(lacking), 'BPM')}, whose PVs that need it will be INVALID: "
            f"{', '.join(names[:_MOST_NAMED])}{more}"
        )
        if spellings:
            text += "; in brackets is a like name in the model, so rename them in one or the other"
        findings.append(Finding("warning", text))
    return findings


def _lacking(ring: Ring) -> list[str]:
    assert ring.model is not None
    has_phase = np.isfinite(ring.model.phase_x) | np.isfinite(ring.model.phase_y)
    return [name for name, known in zip(ring.names, has_phase, strict=True) if not known]


def _plain(name: str) -> str:
    """Without punctuation, letter case and leading zeros. Two numbers stay two."""
    return "".join(f"({int(part)})" if part.isdecimal() else part for part in _parts(name))


def _parts(name: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]", name.casefold())


def _numbers(name: str) -> list[int]:
    return [int(part) for part in _parts(name) if part.isdecimal()]


def _spellings(lacking: Sequence[str], ring_names: Sequence[str], table: ModelTable) -> dict[str, str]:
    taken = {name.casefold() for name in ring_names}
    free = {name: _plain(name) for name in table.names if name.casefold() not in taken}
    monitors = [name for name in table.monitors() if name in free] or list(free)
    searches: list[Callable[[str], list[str]]] = [
        lambda name: [other for other, plain in free.items() if plain == _plain(name)],
        lambda name: [
            other for other in monitors if _plain(name) in free[other] or free[other] in _plain(name)
        ],
        lambda name: get_close_matches(
            name, [other for other in monitors if _numbers(other) == _numbers(name)], 1
        ),
    ]
    found = {}
    for name in lacking[:_MOST_NAMED]:
        matches = next(filter(None, (search(name) for search in searches)), [])
        if len(matches) == 1:
            found[name] = matches[0]
    return found


def _places(ring: Ring, table: ModelTable) -> list[Finding]:
    rows = table.rows_of(ring.names)
    ours = np.abs(np.diff([bpm.s for bpm, row in zip(ring.bpms, rows, strict=True) if row >= 0]))
    theirs = np.abs(np.diff(table.s[rows[rows >= 0]]))
    if ring.file.bpms[0].s is None or not (theirs > 0).any():
        return []
    ratio = np.median(ours[theirs > 0] / theirs[theirs > 0])
    if 1 / _SLIP < ratio < _SLIP:
        return []
    return [
        Finding("note", f"s puts the BPMs {ratio:.4g} times as far apart as the model does; is it in metres?")
    ]
