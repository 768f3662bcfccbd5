"""A ring file, checked as a whole and resolved: every BPM with its map and its PV names in the paper's order."""

import math
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from nlbpm.arrays import Floats
from nlbpm.beam.optics.values import MODEL_COLUMNS, ModelOptics
from nlbpm.config.button_order import ButtonOrder
from nlbpm.config.gains import read_gains
from nlbpm.config.geometry import build_map
from nlbpm.config.keys.inputs import Lockin, LockinPlane, Wiring
from nlbpm.config.keys.limits import Limits
from nlbpm.config.keys.names import NAME_MACRO
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.config.keys.ring import BpmEntry, RingFile
from nlbpm.config.model_optics import read_model_optics
from nlbpm.config.timing import Timing
from nlbpm.errors import InputError
from nlbpm.files.hints import suggest
from nlbpm.files.yaml_file import YamlDocument, read_yaml
from nlbpm.maps.beam_size import BeamSizeError
from nlbpm.maps.response import ResponseMap

_WAVEFORM_PATIENCE = 0.15  # seconds; megabytes of waveforms straggle more than a frame of scalars does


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
    signals: tuple[str, ...] | None
    turns: tuple[str, ...] | None
    lockin: tuple[LockinInputs | None, LockinInputs | None]

    @property
    def inputs(self) -> list[str]:
        lockin = [name for plane in self.lockin if plane for name in plane.names]
        return [*(self.signals or ()), *(self.turns or ()), *lockin]

    def to_ring_frame(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """x and y of positions in this BPM's own frame, with its offset taken off and then turned by its roll."""
        across, up = np.subtract(x, self.offset[0]), np.subtract(y, self.offset[1])
        cos, sin = math.cos(self.roll), math.sin(self.roll)
        return np.array([cos * across - sin * up, sin * across + cos * up])


@dataclass(frozen=True, eq=False)
class Ring:
    path: Path
    file: RingFile
    bpms: tuple[Bpm, ...]
    model: ModelOptics | None
    signals_timing: Timing | None  # None where the ring has no input of that kind
    turns_timing: Timing | None
    lockin_timing: Timing | None

    @property
    def prefix(self) -> str:
        return self.file.prefix

    @property
    def names(self) -> list[str]:
        return [bpm.name for bpm in self.bpms]

    @property
    def limits(self) -> Limits:
        return self.file.limits

    @property
    def optics(self) -> OpticsEntry | None:
        """None unless there are both nominal tunes and inputs to measure a phase with."""
        return self.file.optics if self.turns_timing or self.lockin_timing else None

    @property
    def phase_source(self) -> Literal["turns", "lockin"] | None:
        if self.optics is None:
            return None
        return self.optics.source or ("lockin" if self.lockin_timing else "turns")

    @property
    def turns_by_arrival(self) -> bool:
        """Whether phases are compared between records that no timestamp ties to one trigger."""
        return self.phase_source == "turns" and self.file.inputs.sync == "latest"

    @property
    def orbit_timing(self) -> Timing:
        timing = self.signals_timing or self.turns_timing
        assert timing is not None
        return timing

    @property
    def gains_path(self) -> Path | None:
        return None if self.file.gains is None else self.path.parent / self.file.gains

    @property
    def state_dir(self) -> Path:
        return self.path.parent / self.file.state_dir

    def with_state_dir(self, folder: Path) -> "Ring":
        return replace(self, file=self.file.model_copy(update={"state_dir": str(folder.absolute())}))

    def read_gains(self) -> Floats:
        """The gains file as it is now: (BPMs, 4), in the paper's order."""
        entries = {} if self.gains_path is None else read_gains(self.gains_path, self.names)
        return np.array([bpm.order.to_paper(entries.get(bpm.name, (1.0,) * 4)) for bpm in self.bpms], float)


def load_ring(path: str | PathLike[str]) -> Ring:
    """Read and check a ring file, and build or load its maps. The gains file is left to `Ring.read_gains`."""
    document = read_yaml(path)
    file = document.validate(RingFile)
    folder = Path(path).absolute().parent
    _check_names(document, file)
    maps = _maps(document, file, folder)
    bpms = tuple(_resolve(document, file, index, response) for index, response in enumerate(maps))
    _check_inputs(document, bpms)
    ring = Ring(
        Path(path).absolute(), file, bpms, _model(document, file, folder), *_timings(document, file, bpms)
    )
    _check_optics(document, ring)
    return replace(ring, turns_timing=ring.turns_timing and _for_waveforms(ring.turns_timing, ring))


def _maps(document: YamlDocument, file: RingFile, folder: Path) -> list[ResponseMap]:
    """Each BPM's map. Those of one geometry and beam size share theirs."""
    maps = {}
    for index, entry in enumerate(file.bpms):
        if (entry.geometry, entry.beam_size) in maps:
            continue
        geometry = file.geometries[entry.geometry]
        if entry.beam_size:
            geometry = geometry.model_copy(update={"beam_size": entry.beam_size})
        try:
            maps[entry.geometry, entry.beam_size] = build_map(geometry, folder)
        except (InputError, OSError) as error:
            if entry.beam_size and isinstance(error, BeamSizeError):
                raise document.error(("bpms", index, "beam_size"), str(error)) from error
            raise document.error(("geometries", entry.geometry), str(error)) from error
    return [maps[entry.geometry, entry.beam_size] for entry in file.bpms]


def _check_names(document: YamlDocument, file: RingFile) -> None:
    seen: dict[str, int] = {}
    for index, entry in enumerate(file.bpms):
        if entry.name in ("ORBIT", "OPTICS"):
            raise document.error(
                ("bpms", index, "name"), f"{entry.name} names the whole-ring PVs; choose another"
            )
        if (first := seen.setdefault(entry.name, index)) != index:
            line = document.line(("bpms", first, "name"))
            raise document.error(
                ("bpms", index, "name"), f"the BPM on line {line} is also named {entry.name}"
            )
        if entry.geometry not in file.geometries:
            hint = suggest(entry.geometry, list(file.geometries))
            raise document.error(
                ("bpms", index, "geometry"), f"there is no geometry {entry.geometry!r}; {hint}"
            )
        if (entry.s is None) != (file.bpms[0].s is None):
            raise document.error(("bpms", index), "give s for every BPM or for none")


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


def _resolve(document: YamlDocument, file: RingFile, index: int, response: ResponseMap) -> Bpm:
    entry, wiring = file.bpms[index], _wiring(document, file, index)
    order: ButtonOrder = wiring["button_order"] or file.inputs.button_order

    def expand(templates: tuple[str, ...] | None) -> tuple[str, ...]:
        places = order.site_index if templates else ()
        return tuple((templates or ())[place].replace(NAME_MACRO, entry.name) for place in places)

    def plane_inputs(lockin: Lockin | None, name: str) -> LockinInputs | None:
        plane: LockinPlane | None = getattr(lockin, name, None)
        if lockin is None or plane is None:
            return None
        unit = None if plane.i else math.radians(1) if lockin.phase_unit == "degrees" else 1.0
        return LockinInputs(
            expand(plane.amplitude or plane.i) + expand(plane.phase or plane.q), unit, lockin.noise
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
        signals=expand(wiring["signals"]) or None,
        turns=expand(wiring["turns"]) or None,
        lockin=(plane_inputs(wiring["lockin"], "x"), plane_inputs(wiring["lockin"], "y")),
    )


def _check_inputs(document: YamlDocument, bpms: tuple[Bpm, ...]) -> None:
    kind = "signals" if any(bpm.signals for bpm in bpms) else "turns"
    if not any(bpm.signals or bpm.turns for bpm in bpms):
        raise document.error(("inputs",), "give signals (four scalar PVs), turns (four waveform PVs) or both")
    users: dict[str, str] = {}
    for index, bpm in enumerate(bpms):
        if getattr(bpm, kind) is None:
            raise document.error(
                ("bpms", index), f"{bpm.name} has no {kind}, which the ring's orbit comes from"
            )
        for name in bpm.inputs:
            record = name.removesuffix(".VAL")
            if record in users:
                both = (
                    f"twice by {bpm.name}"
                    if users[record] == bpm.name
                    else f"by {users[record]} and {bpm.name}"
                )
                remedy = f"every button needs a PV of its own: is {NAME_MACRO} missing, or a name repeated?"
                raise document.error(("bpms", index), f"the PV {name} is used {both}; {remedy}")
            users[record] = bpm.name


def _timings(
    document: YamlDocument, file: RingFile, bpms: tuple[Bpm, ...]
) -> tuple[Timing | None, Timing | None, Timing | None]:
    inputs, has_signals = file.inputs, any(bpm.signals for bpm in bpms)
    by_timestamp = inputs.sync == "timestamp"
    rate = inputs.rate if has_signals else inputs.turns_rate or inputs.rate
    orbit = Timing.for_rate(rate, by_timestamp, inputs.tolerance, inputs.deadline, inputs.stale_after)
    if orbit.tolerance > 0.4 * orbit.period:
        message = f"above {0.4 * orbit.period:g} s, 0.4 of a period, two frames could be taken for one"
        raise document.error(("inputs", "tolerance"), message)
    if orbit.stale_after <= orbit.period + orbit.deadline:
        message = f"must exceed a period and the deadline together, {orbit.period + orbit.deadline:g} s"
        raise document.error(("inputs", "stale_after"), message)
    if not has_signals:
        turns: Timing | None = orbit
    elif any(bpm.turns for bpm in bpms):
        turns = Timing.for_rate(inputs.turns_rate or min(inputs.rate, 1.0), by_timestamp)
    else:
        turns = None
    has_lockin = any(plane for bpm in bpms for plane in bpm.lockin)
    lockin = Timing.for_rate(inputs.lockin_rate or inputs.rate, by_timestamp) if has_lockin else None
    return orbit if has_signals else None, turns, lockin


def _for_waveforms(timing: Timing, ring: Ring) -> Timing:
    """The same timing, with a deadline that suits waveforms."""
    if ring.turns_by_arrival:
        # Records of one trigger come together, so a missing one must not be awaited until the next trigger.
        return replace(timing, deadline=min(timing.deadline, timing.period / 2))
    if not ring.signals_timing and (ring.file.inputs.deadline or ring.file.inputs.stale_after):
        return timing
    return replace(timing, deadline=max(timing.deadline, min(_WAVEFORM_PATIENCE, 2 * timing.period)))


def _check_optics(document: YamlDocument, ring: Ring) -> None:
    if ring.lockin_timing and not ring.signals_timing:
        raise document.error(("inputs",), "lockin needs signals too: they give the closed orbit")
    if ring.lockin_timing and not ring.file.optics:
        raise document.error(
            ("inputs",), "lockin needs the nominal tunes: add optics: {tune_x: ..., tune_y: ...}"
        )
    source = ring.file.optics and ring.file.optics.source
    if source and getattr(ring, f"{source}_timing") is None:
        raise document.error(("optics", "source"), f"inputs has no {source}")


def _model(document: YamlDocument, file: RingFile, folder: Path) -> ModelOptics | None:
    def has_columns(entry: BpmEntry) -> bool:
        return any(getattr(entry, column) is not None for column in MODEL_COLUMNS)

    in_columns = any(map(has_columns, file.bpms))
    if file.optics is not None and file.optics.model is not None:
        if in_columns:
            raise document.error(
                ("optics", "model"), "the BPMs have model columns too; keep one or the other"
            )
        try:
            names = [entry.name for entry in file.bpms]
            return read_model_optics(folder / file.optics.model, names, file.optics.exciter_names)
        except (InputError, OSError) as error:
            raise document.error(("optics", "model"), str(error)) from error
    if not in_columns:
        return None
    columns: dict[str, Any] = {
        key: np.array([getattr(entry, key) for entry in file.bpms], float) for key in MODEL_COLUMNS
    }
    return ModelOptics(**columns)
