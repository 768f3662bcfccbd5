"""What a server serves: each PV's description, and its current value, alarm and timestamp.

Posting only counts. Each monitor remembers the count that it last sent, so nothing is queued for anybody, a PV
that nobody monitors costs no encoding, and a slow client gets the newest value.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nlbpm.arrays import Floats, Ints, Records
from nlbpm.ca.protocol import Alarm, Kind, Severity, host_stamp
from nlbpm.compiled.parts import brief_entry, inlined
from nlbpm.errors import InputError

CELL = np.dtype(
    [
        ("value", "f8"),
        ("stamp", "i8"),
        ("posts", "i8"),
        ("alarm_posts", "i8"),
        ("status", "i8"),
        ("severity", "i8"),
        ("only_changes", "i8"),
    ]
)
_LEAST_STEP_NS = 1000  # Many clients hold time in a double, which cannot tell nanoseconds apart.
_STRING = Kind.STRING  # An enum is slow to look in.
_LAST_STAMP = (2**32 - 1) * 10**9


@dataclass(frozen=True)
class PvSpec:
    name: str
    description: str = ""
    kind: Kind = Kind.DOUBLE
    length: int | None = None  # the most elements of an array; None for a scalar
    units: str = ""
    precision: int = 0
    states: tuple[str, ...] = ()
    limits: tuple[float, float] = (0.0, 0.0)
    writable: bool = False
    only_changes: bool = False  # a scalar that posts nothing while its value and alarm repeat
    bulk: bool = False  # a long array, sent only when a client's other monitors are up to date

    @property
    def is_number(self) -> bool:
        return self.length is None and self.kind != Kind.STRING

    @property
    def count(self) -> int:
        return 1 if self.length is None else self.length

    @property
    def is_command(self) -> bool:
        """A control that rests at `idle` and acts when 1 is put, or when anything is put to its PROC field."""
        return self.writable and len(self.states) == 2 and self.states[0] == "idle"


@inlined
def post_cell(cell: np.void, value: float, status: int, severity: int, stamp: int) -> None:
    """For kernels that post to `Store.cells`. Their callers then call `Store.on_post`."""
    if cell["status"] != status or cell["severity"] != severity:
        cell["status"], cell["severity"] = status, severity
        cell["alarm_posts"] += 1
    elif cell["only_changes"] and (value == cell["value"] or (value != value and np.isnan(cell["value"]))):
        return
    cell["value"] = value
    cell["posts"] += 1
    # An archiver drops a sample whose time does not rise.
    rising = stamp if stamp > cell["stamp"] else cell["stamp"] + _LEAST_STEP_NS
    cell["stamp"] = min(rising, _LAST_STAMP)


@brief_entry
def _post(cells: Records, pvs: Ints, values: Floats, statuses: Ints, severities: Ints, stamp: int) -> None:
    """`pvs` and `values` are (rows, columns), with one alarm for each row."""
    for row in range(pvs.shape[0]):
        for column in range(pvs.shape[1]):
            post_cell(cells[pvs[row, column]], values[row, column], statuses[row], severities[row], stamp)


@brief_entry
def _post_alike(cells: Records, pvs: Ints, value: float, status: int, severity: int, stamp: int) -> None:
    for index in range(len(pvs)):
        post_cell(cells[pvs[index]], value, status, severity, stamp)


class _Arrays(dict[int, NDArray[Any]]):
    """By the index of their PVs. A deferred one is made when it is first read."""

    def __init__(self) -> None:
        self.makers: dict[int, Callable[[int], NDArray[Any]]] = {}

    def __missing__(self, pv: int) -> NDArray[Any]:
        self[pv] = self.makers[pv](pv)
        return self[pv]


class Store:
    """Every PV starts undefined and INVALID. Timestamps are in ns from the EPICS epoch, and always rise."""

    def __init__(self, specs: Sequence[PvSpec]) -> None:
        self.specs = tuple(specs)
        self.index = {spec.name: index for index, spec in enumerate(specs)}
        if len(self.index) < len(specs):
            name = Counter(spec.name for spec in specs).most_common(1)[0][0]
            raise InputError(f"two PVs would both be named {name}")
        self.cells: Records = np.zeros(len(specs), CELL)
        self.cells["value"] = [np.nan if spec.kind in (Kind.DOUBLE, Kind.FLOAT) else 0 for spec in specs]
        self.cells["status"] = Alarm["UDF"]
        self.cells["severity"] = Severity.INVALID
        self.cells["only_changes"] = [spec.only_changes and spec.is_number for spec in specs]
        self.arrays = _Arrays()
        self.arrays |= {
            index: np.zeros(0 if spec.length else 1, "S40" if spec.kind == Kind.STRING else float)
            for index, spec in enumerate(specs)
            if not spec.is_number
        }
        self._each = np.arange(len(specs))
        self.longest_writable = max((spec.length or 1 for spec in specs if spec.writable), default=1)
        self.on_post: Callable[[], None] = lambda: None
        nothing = np.zeros(0, np.int64)
        self.post_numbers(nothing.reshape(0, 0), np.zeros((0, 0)), nothing, nothing, 0)
        self._post_alike(nothing, 0.0, 0, 0, 0)

    def post_numbers(
        self, pvs: Ints, values: ArrayLike, statuses: Ints, severities: Ints, stamp: int
    ) -> None:
        """Post a (rows, columns) table of numeric scalars, where each row shares one alarm."""
        _post(self.cells, pvs, np.ascontiguousarray(values, np.float64), statuses, severities, stamp)
        self.on_post()

    def post_arrays(
        self, pvs: Ints, arrays: Sequence[NDArray[Any]], status: int, severity: int, stamp: int
    ) -> None:
        """Post arrays that share one alarm. They are kept, not copied: the caller leaves them unchanged."""
        self.arrays.update(zip(pvs.tolist(), arrays, strict=True))
        self._post_alike(pvs.ravel(), 0.0, status, severity, stamp)

    def post_array_table(
        self, pvs: Ints, arrays: Sequence[NDArray[Any]], statuses: Ints, severities: Ints, stamp: int
    ) -> None:
        """The same for a (rows, columns) table, where each row shares one alarm. `arrays` go row by row."""
        self.arrays.update(zip(pvs.ravel().tolist(), arrays, strict=True))
        self.post_numbers(pvs, np.zeros(pvs.shape), statuses, severities, stamp)

    def _post_alike(self, pvs: Ints, value: float, status: int, severity: int, stamp: int) -> None:
        _post_alike(self.cells, pvs, value, int(status), int(severity), int(stamp))
        self.on_post()

    def post_deferred(
        self, pvs: Ints, make: Callable[[int], NDArray[Any]], statuses: Ints, severities: Ints, stamp: int
    ) -> None:
        """Post a table of arrays, where each row shares one alarm. `make(pv)` is only called if one is read."""
        makers = dict.fromkeys(pvs.ravel().tolist(), make)
        self.arrays.makers |= makers
        for pv in makers.keys() & self.arrays.keys():
            del self.arrays[pv]
        self.post_numbers(
            pvs, np.zeros(pvs.shape), statuses.astype(np.int64), severities.astype(np.int64), stamp
        )

    def post(
        self, name: str, value: Any, status: int = 0, severity: int = 0, stamp: int | None = None
    ) -> None:
        """Post one PV of any kind, at the host's time unless told otherwise. Text that is too long is cut."""
        index = self.index[name]
        spec = self.specs[index]
        number = 0.0
        if spec.kind == _STRING:
            self.arrays[index] = text_array([value] if spec.length is None else value)
        elif spec.length is None:
            number = float(value)
        elif isinstance(value, str):
            self.arrays[index] = np.frombuffer(cut_text(value, spec.length - 1) + b"\0", np.uint8)
        else:
            self.arrays[index] = np.asarray(value)
        stamp = host_stamp() if stamp is None else stamp
        self._post_alike(self._each[index : index + 1], number, status, severity, stamp)

    def number(self, name: str) -> float:
        return float(self.cells["value"][self.index[name]])


def cut_text(text: str, size: int) -> bytes:
    """At most `size` bytes of UTF-8, ending on a whole character."""
    return text.encode(errors="replace")[:size].decode(errors="ignore").encode()


def text_array(texts: Sequence[str]) -> NDArray[np.bytes_]:
    return np.array([cut_text(text, 39) for text in texts], "S40")
