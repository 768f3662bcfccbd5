"""The gains file: four gains for each BPM, in that BPM's own button order, and how they were made."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from nlbpm.files.hints import suggest
from nlbpm.files.model import FileModel, Format1
from nlbpm.files.text import StrPath
from nlbpm.files.yaml_file import YamlDocument, read_yaml

Gains = tuple[float, float, float, float]


def _four(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 4:
        mend = "; write decimal points, not commas" if len(value) > 5 else ""
        raise ValueError(f"needs 4 values, one for each button, and has {len(value)}{mend}")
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
