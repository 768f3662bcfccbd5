"""One BPM of a ring file, resolved: its map, and its PV names in the paper's order."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Floats
from nlbpm.config.button_order import ButtonOrder
from nlbpm.config.keys.inputs import FollowedOffsets, IqTurns, Lockin, LockinPlane, TurnsWhen, Wiring
from nlbpm.config.keys.names import NAME_MACRO
from nlbpm.config.keys.ring import RingFile
from nlbpm.files.yaml_file import YamlDocument
from nlbpm.maps.response import ResponseMap


@dataclass(frozen=True)
class LockinInputs:
    """Four amplitudes then four phases, or four I then four Q."""

    names: tuple[str, ...]
    radians_per_unit: float | None  # None for I and Q
    noise: float


@dataclass(frozen=True, eq=False)
class Bpm:
    name: str
    geometry: str
    map: ResponseMap
    s: float
    offset: tuple[float, float]
    roll: float
    turn_offset: int
    order: ButtonOrder
    noise: float
    turns_noise: float
    pedestals: tuple[float, ...]
    signals: tuple[str, ...] | None  # four scalars, or one array that is in the site's own order
    turns: tuple[str, ...] | None  # four waveforms, or four of I and then four of Q
    lockin: tuple[LockinInputs | None, LockinInputs | None]
    turns_when: TurnsWhen | None = None
    followed_offsets: FollowedOffsets | None = None
    followed_enable: str | None = None

    @property
    def followed(self) -> list[str]:
        """The PVs of the site's settings. Several BPMs may share one."""
        names = []
        if self.followed_offsets:
            names += [self.followed_offsets.x, self.followed_offsets.y]
        if self.followed_enable:
            names.append(self.followed_enable)
        if self.turns_when:
            names.append(self.turns_when.pv)
        return names

    @property
    def inputs(self) -> list[str]:
        """The PVs of its buttons."""
        lockin = [name for plane in self.lockin if plane for name in plane.names]
        return [*(self.signals or ()), *(self.turns or ()), *lockin]

    def is_inside(self, x: float, y: float) -> bool:
        """Whether a point of the BPM's own frame is inside its chamber: a ray from it crosses the wall oddly often."""
        start = self.map.outline
        end = np.roll(start, 1, axis=0)
        crosses = (start[:, 1] > y) != (end[:, 1] > y)
        start, end = start[crosses], end[crosses]
        wall_x = start[:, 0] + (y - start[:, 1]) / (end[:, 1] - start[:, 1]) * (end[:, 0] - start[:, 0])
        return bool(np.count_nonzero(wall_x > x) % 2)

    def to_ring_frame(self, x: ArrayLike, y: ArrayLike, offset: ArrayLike | None = None) -> Floats:
        """x and y of positions in this BPM's own frame, with an offset taken off and then turned by its roll.

        The offset is the ring file's unless one is given.
        """
        offset_x, offset_y = np.asarray(self.offset if offset is None else offset)
        across, up = np.subtract(x, offset_x), np.subtract(y, offset_y)
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        return np.array([cos * across - sin * up, sin * across + cos * up])


def _wiring(document: YamlDocument, file: RingFile, index: int) -> dict[str, Any]:
    """The ring's inputs with one BPM's overrides; `turns: null` takes them away from it."""
    entry = file.bpms[index]
    wiring = {key: getattr(file.inputs, key) for key in Wiring.model_fields}
    nested = entry.inputs.model_fields_set if entry.inputs else set()
    if twice := nested & entry.model_fields_set:
        raise document.error(
            ("bpms", index, "inputs"), f"{min(twice)} is set both here and on the BPM itself"
        )
    wiring |= {key: getattr(entry.inputs, key) for key in nested}
    return wiring | {key: getattr(entry, key) for key in entry.model_fields_set & wiring.keys()}


@dataclass(frozen=True)
class _Names:
    """Turns the ring file's templates into one BPM's PV names."""

    bpm: str
    order: ButtonOrder

    def one(self, template: str) -> str:
        return template.replace(NAME_MACRO, self.bpm)

    def four(self, templates: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(self.one(templates[place]) for place in self.order.site_index)

    def buttons(self, given: tuple[str, ...] | str | IqTurns | None) -> tuple[str, ...] | None:
        if given is None:
            return None
        if isinstance(given, str):
            return (self.one(given),)
        if isinstance(given, IqTurns):
            return self.four(given.i) + self.four(given.q)
        return self.four(given)

    def lockin(self, lockin: Lockin | None, plane_name: str) -> LockinInputs | None:
        plane: LockinPlane | None = getattr(lockin, plane_name, None)
        if lockin is None or plane is None:
            return None
        if plane.i and plane.q:
            return LockinInputs(self.four(plane.i) + self.four(plane.q), None, lockin.noise)
        assert plane.amplitude and plane.phase
        radians_per_unit = math.radians(1) if lockin.phase_unit == "degrees" else 1.0
        return LockinInputs(
            self.four(plane.amplitude) + self.four(plane.phase), radians_per_unit, lockin.noise
        )

    def offsets(self, given: FollowedOffsets | None) -> FollowedOffsets | None:
        return given and given.model_copy(update={"x": self.one(given.x), "y": self.one(given.y)})

    def turns_when(self, given: TurnsWhen | None) -> TurnsWhen | None:
        return given and given.model_copy(update={"pv": self.one(given.pv)})


def resolve_bpm(document: YamlDocument, file: RingFile, index: int, response: ResponseMap) -> Bpm:
    entry, wiring = file.bpms[index], _wiring(document, file, index)
    order: ButtonOrder = wiring["button_order"] or file.inputs.button_order
    names = _Names(entry.name, order)
    if wiring["offsets"] and any(entry.offset):
        raise document.error(
            ("bpms", index, "offset"),
            f"{entry.name} also follows the PVs of `offsets`; remove this, or give the BPM `offsets: null`",
        )
    return Bpm(
        name=entry.name,
        geometry=entry.geometry,
        map=response,
        s=float(index if entry.s is None else entry.s),
        offset=entry.offset,
        roll=entry.roll,
        turn_offset=entry.turn_offset,
        order=order,
        noise=wiring["noise"] or 1.0,
        turns_noise=wiring["turns_noise"] or wiring["noise"] or 1.0,
        pedestals=tuple(order.to_paper(wiring["pedestals"] or (0.0,) * 4).tolist()),
        signals=names.buttons(wiring["signals"]),
        turns=names.buttons(wiring["turns"]),
        lockin=(names.lockin(wiring["lockin"], "x"), names.lockin(wiring["lockin"], "y")),
        turns_when=names.turns_when(wiring["turns_when"] if wiring["turns"] else None),
        followed_offsets=names.offsets(wiring["offsets"]),
        followed_enable=wiring["enable"] and names.one(wiring["enable"]),
    )


def check_inputs(document: YamlDocument, bpms: tuple[Bpm, ...]) -> None:
    kind = "signals" if any(bpm.signals for bpm in bpms) else "turns"
    if not any(bpm.signals or bpm.turns for bpm in bpms):
        raise document.error(("inputs",), "give signals (four scalar PVs), turns (four waveform PVs) or both")
    users: dict[str, str] = {}
    for index, bpm in enumerate(bpms):
        if getattr(bpm, kind) is None:
            raise document.error(
                ("bpms", index), f"{bpm.name} has no {kind}, which the ring's orbit comes from"
            )
        offsets = [bpm.followed_offsets.x, bpm.followed_offsets.y] if bpm.followed_offsets else []
        for name in bpm.inputs + offsets:
            record = name.removesuffix(".VAL")
            if record in users:
                both = f"by {users[record]} and {bpm.name}"
                if users[record] == bpm.name:
                    both = f"twice by {bpm.name}"
                owner = "offset" if name in offsets else "button"
                remedy = f"every {owner} needs a PV of its own: is {NAME_MACRO} missing, or a name repeated?"
                raise document.error(("bpms", index), f"the PV {name} is used {both}; {remedy}")
            users[record] = bpm.name
