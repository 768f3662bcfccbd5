"""The gains file: four gains for each BPM, in that BPM's own button order, and how they were made."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from nlbpm.files.atomic import atomic_write, updating
from nlbpm.files.hints import suggest
from nlbpm.files.model import FileModel, Format1
from nlbpm.files.text import StrPath, read_text
from nlbpm.files.yaml_edit import set_entries
from nlbpm.files.yaml_file import MAX_CHARACTERS, YamlDocument, read_yaml

Gains = tuple[float, float, float, float]

_NEW_FILE = """\
# A corrected signal is (raw - pedestal) / gain. Each BPM's gains are in its own button_order.
format: 1
"""


def _four(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 4:
        remedy = "; write decimal points, not commas" if len(value) > 5 else ""
        raise ValueError(f"needs 4 values, one for each button, and has {len(value)}{remedy}")
    return value


_Gain = Annotated[float, Field(gt=0)]


class _Made(FileModel):
    when: str
    how: str
    errors: Annotated[Gains, BeforeValidator(_four)] | None = None


class _GainsFile(FileModel):
    format: Format1 = 1
    gains: dict[str, Annotated[tuple[_Gain, _Gain, _Gain, _Gain], BeforeValidator(_four)]] | None
    made: dict[str, _Made] | None = None


def read_gains(path: StrPath, names: Collection[str] | None) -> dict[str, Gains]:
    """The file's entries, as written. Each must be one of the ring's `names`, unless that is None."""
    return _entries(read_yaml(path), names)


def _entries(document: YamlDocument, names: Collection[str] | None) -> dict[str, Gains]:
    gains = document.validate(_GainsFile).gains or {}
    if names is not None:
        known = set(names)
        for name in gains:
            if name not in known:
                raise document.error(("gains", name), f"the ring has no such BPM; {suggest(name, names)}")
    return gains


@dataclass(frozen=True)
class NewGains:
    """One BPM's entry, in its own button order."""

    gains: Sequence[float]
    how: str
    errors: Sequence[float] | None = None


def update_gains(path: StrPath, entries: Mapping[str, NewGains], when: datetime | None = None) -> None:
    """Set these BPMs' gains in one atomic step. Other entries and comments stay; a wrong file is left alone."""
    stamp = (when or datetime.now(UTC)).astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    gains = {name: [_decimal(gain, 7) for gain in entry.gains] for name, entry in entries.items()}
    made: dict[str, dict[str, Any]] = {name: {"when": stamp, "how": e.how} for name, e in entries.items()}
    for name, entry in entries.items():
        if entry.errors is not None:
            made[name]["errors"] = [_decimal(error, 2) for error in entry.errors]

    with updating(path):
        text = read_text(path, MAX_CHARACTERS) if Path(path).exists() else ""
        if (document := YamlDocument(text, path)).data is None:
            text = f"{text.rstrip()}\n{_NEW_FILE}".lstrip()
        else:
            _entries(document, None)
        text = set_entries(set_entries(text, "gains", gains), "made", made)
        _entries(YamlDocument(text, path), None)
        with atomic_write(path) as file:
            file.write(text.encode())


def _decimal(value: float, digits: int) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="0")
