"""What a put does. A row of the table names one of these handlers.

A handler returns the state that is to be saved and put in force, or a command. It changes nothing itself, so a put
that it refuses is refused whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.puts import PutRefusedError
from nlbpm.config.ring import Ring
from nlbpm.config.state import BpmState, SavedOffset, State
from nlbpm.pipeline.followed import Followed, Role
from nlbpm.pipeline.positions import Column, Samples
from nlbpm.pipeline.settings import Settings

MODES = ("linear", "nonlinear")


class Command(Enum):
    """What a put asks for that is more than a new value."""

    NOTHING = auto()
    RELOAD = auto()
    CAPTURE = auto()
    ACCEPT = auto()


@dataclass(frozen=True)
class Put:
    ring: Ring
    state: State
    settings: Settings
    followed: Followed
    bpm: int | None  # its index, for a PV of one BPM
    value: Any  # a float, or an array for a waveform; a length is in the ring's `unit`


Handler = Callable[[Put], State | Command]


def with_bpm_fields(ring: Ring, state: State, changes: dict[int, dict[str, Any]]) -> State:
    bpms = dict(state.bpms)  # Entries of BPMs that have left the ring are kept for their return.
    for index, fields in changes.items():
        name = ring.bpms[index].name
        bpms[name] = bpms.get(name, BpmState()).model_copy(update=fields)
    return state.model_copy(update={"bpms": bpms})


def ring_field(name: str) -> Handler:
    """The value is a whole number, saved in this field of `State`."""
    return lambda put: put.state.model_copy(update={name: int(put.value)})


def bpm_field(name: str, meanings: tuple[Any, ...]) -> Handler:
    """The value is a state of an enum, whose meaning is saved in this field of `BpmState`."""

    def handle(put: Put) -> State:
        assert put.bpm is not None
        return with_bpm_fields(put.ring, put.state, {put.bpm: {name: meanings[int(put.value)]}})

    return handle


def on_one(command: Command) -> Handler:
    return lambda put: command if put.value else Command.NOTHING


def put_mode(put: Put) -> State:
    return put.state.model_copy(update={"mode": MODES[int(put.value)], "ring_file_mode": put.ring.file.mode})


def put_enable(put: Put) -> State | Command:
    assert put.bpm is not None
    if put.value and put.followed.values[Role.ENABLE, put.bpm] == 0:
        raise PutRefusedError(f"{put.ring.bpms[put.bpm].followed_enable} leaves this BPM out")
    return bpm_field("enabled", (False, True))(put)


def put_offsets(plane: int) -> Handler:
    """For one BPM's PV, or the ring's."""

    def handle(put: Put) -> State:
        if put.bpm is None:
            wanted = dict(enumerate(_one_for_each_bpm(put).tolist()))
        else:
            wanted = {put.bpm: put.value / put.ring.units_per_mm}
        changes = {}
        for index, value in wanted.items():
            bpm, offset = put.ring.bpms[index], put.settings.offsets[:, index].copy()
            if bpm.followed_offsets:
                if not np.isclose(value, offset[plane], rtol=1e-6, atol=0, equal_nan=True):
                    raise PutRefusedError(f"the offsets of {bpm.name} follow the site's own PVs")
                continue
            offset[plane] = value
            if not np.isfinite(value):
                raise PutRefusedError(f"the offset of {bpm.name} is not a finite number")
            if not bpm.is_inside(*offset):
                raise PutRefusedError(f"an offset of {value:g} mm is outside the chamber of {bpm.name}")
            saved = SavedOffset(value=value, ring_file=bpm.offset[plane])
            changes[index] = {f"offset_{'xy'[plane]}": None if value == saved.ring_file else saved}
        return with_bpm_fields(put.ring, put.state, changes)

    return handle


def put_reference(plane: int) -> Handler:
    def handle(put: Put) -> State:
        reference = put.settings.reference.copy()
        reference[plane] = _one_for_each_bpm(put)
        for bpm, value in zip(put.ring.bpms, reference[plane].tolist(), strict=True):
            # Loosely, since it is in the ring's frame; this is to catch a golden orbit in the wrong unit.
            if abs(value) > np.ptp(bpm.map.outline, axis=0).max():
                raise PutRefusedError(f"a reference of {value:g} mm is outside the chamber of {bpm.name}")
        changes = {index: {"reference": _saved_pair(pair)} for index, pair in enumerate(reference.T)}
        return with_bpm_fields(put.ring, put.state, changes)

    return handle


def with_reference(ring: Ring, state: State, settings: Settings, orbit: Samples) -> State:
    """The state with this orbit as its reference."""
    if not orbit.usable.any():
        raise PutRefusedError("no BPM has a usable position")
    charges = (orbit[Column.Q] * settings.gains.mean(axis=1)).tolist()
    changes = {
        index: {"reference": _saved_pair(pair), "reference_q": charge if charge > 0 else None}
        for index, (pair, charge) in enumerate(zip(orbit.table[:2].T, charges, strict=True))
    }
    return with_bpm_fields(ring, state, changes)


def _saved_pair(pair: Floats) -> tuple[float | None, ...] | None:
    if np.isnan(pair).all():
        return None
    return tuple(None if np.isnan(value) else value for value in pair.tolist())


def _one_for_each_bpm(put: Put) -> Floats:
    """In mm."""
    if len(put.value) != len(put.ring.bpms):
        raise PutRefusedError(f"{len(put.value)} values were put, and the ring has {len(put.ring.bpms)} BPMs")
    in_mm: Floats = put.value / put.ring.units_per_mm
    return in_mm
