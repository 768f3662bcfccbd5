"""Operators' settings on disk: one JSON file for each PV prefix, keyed by BPM name."""

import fcntl
import json
import os
from pathlib import Path
from typing import Final, Literal
from urllib.parse import quote

from pydantic import Field, PositiveFloat, ValidationError

from nlbpm.errors import InputError
from nlbpm.files.atomic import atomic_write
from nlbpm.files.model import FileModel

LONGEST_AVERAGE = 1_000_000
FORMAT: Final = 2


class SavedOffset(FileModel):
    """In mm."""

    value: float
    ring_file: float  # what the ring file said when it was put


class BpmState(FileModel):
    enabled: bool = True
    masked: Literal["-x-y", "+x-y", "-x+y", "+x+y"] | None = (
        None  # a corner, so it survives a new button order
    )
    offset_x: SavedOffset | None = None
    offset_y: SavedOffset | None = None
    reference: tuple[float | None, float | None] | None = None
    reference_q: PositiveFloat | None = None  # times the mean gain, so it survives a new scale of the gains

    def offset_or(self, in_ring_file: tuple[float, float]) -> tuple[float, float]:
        x, y = in_ring_file
        return self.offset_x.value if self.offset_x else x, self.offset_y.value if self.offset_y else y


class State(FileModel):
    format: Literal[1, 2]  # 2 only adds keys
    mode: Literal["linear", "nonlinear"] | None = None  # None leaves it to the ring file
    ring_file_mode: Literal["linear", "nonlinear"] | None = None  # what that said when the mode was put
    turn: int = Field(default=0, ge=0)
    average: int = Field(default=1, ge=1, le=LONGEST_AVERAGE)
    bpms: dict[str, BpmState] = Field(default_factory=dict)


class StateInUseError(InputError):
    """Another process holds the state file."""


class StateFile:
    """The file, the copy from before its last change, and a lock that the kernel drops when its holder dies."""

    def __init__(self, folder: Path, prefix: str) -> None:
        self.path = folder / f"state-{quote(prefix.removesuffix(':'), safe='')}.json"
        self.previous = self.path.with_suffix(".previous.json")
        self._lock: int | None = None
        self._on_disk: bytes | None = None

    def lock(self) -> None:
        if self._lock is not None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lock_path = self.path.with_suffix(".lock")
        try:
            descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            if not lock_path.exists():
                raise
            descriptor = os.open(lock_path, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                raise StateInUseError(
                    f"another IOC is using {self.path}; stop it, or give this one its own prefix or state_dir"
                ) from None
            raise
        self._lock = descriptor
        for draft in self.path.parent.glob(f".{self.path.stem}.*.tmp"):  # Left by a kill in mid-write.
            draft.unlink(missing_ok=True)

    def check_writable(self) -> None:
        if not os.access(self.path.parent, os.W_OK):
            raise PermissionError(f"{self.path.parent} is read-only to this IOC")

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def load(self) -> tuple[State, str | None]:
        """The saved settings and, if they are not those last saved, what went wrong."""
        try:
            return self._read(self.path), None
        except (FileNotFoundError, NotADirectoryError):
            return State(format=FORMAT), None
        except (_DamagedError, OSError) as error:
            problem = f"{self.path} cannot be used ({error})"
        try:
            return self._read(
                self.previous
            ), f"{problem}; the previous copy is in force, so check the settings"
        except (_DamagedError, OSError):
            return State(
                format=FORMAT
            ), f"{problem}, nor can a previous copy; masks and all else are at their defaults"

    def _read(self, path: Path) -> State:
        content = path.read_bytes()
        try:
            data = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise _DamagedError(f"damaged: {error}") from None
        if isinstance(data, dict) and isinstance(data.get("format"), int) and data["format"] > FORMAT:
            raise InputError(
                f"{path} has format {data['format']}, from a newer nlbpm; upgrade, or move it away"
            )
        try:
            state = State.model_validate(data)
        except ValidationError as error:
            first = error.errors()[0]
            raise _DamagedError(f"damaged at {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
        self._on_disk = content
        return state

    def save(self, state: State) -> None:
        """On disk when this returns. Raises OSError, or StateInUseError if the lock could not be had at the start."""
        self.lock()
        state = state.model_copy(update={"format": FORMAT})
        content = state.model_dump_json(indent=1, exclude_defaults=True).encode() + b"\n"
        if self.path.exists() and self.path.read_bytes() != self._on_disk:
            self._write(self.path.with_suffix(".damaged.json"), self.path.read_bytes())
        if content != self._on_disk or not self.previous.exists():
            self._write(self.previous, self._on_disk or content)
        self._write(self.path, content)
        self._on_disk = content

    @staticmethod
    def _write(path: Path, content: bytes) -> None:
        with atomic_write(path) as file:
            file.write(content)


class _DamagedError(Exception):
    pass
