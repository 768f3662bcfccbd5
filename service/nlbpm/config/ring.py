"""A ring file, checked as a whole and resolved: every BPM with its map and its PV names in the paper's order."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.beam.optics.values import MODEL_COLUMNS, ModelOptics
from nlbpm.config.bpm import Bpm, LockinInputs, check_inputs, resolve_bpm
from nlbpm.config.gains import read_gains
from nlbpm.config.geometry import build_map
from nlbpm.config.keys.inputs import MM_PER_UNIT, MOST_BPM_TURNS, MOST_TURNS
from nlbpm.config.keys.limits import Limits
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.config.keys.ring import BpmEntry, RingFile
from nlbpm.config.model_optics import read_model_optics
from nlbpm.config.timing import Timing, read_timings
from nlbpm.config.unit_slips import refuse_unit_slips
from nlbpm.errors import InputError
from nlbpm.files.hints import suggest
from nlbpm.files.yaml_file import YamlDocument, read_yaml
from nlbpm.maps.beam_size import BeamSizeError
from nlbpm.maps.response import ResponseMap

__all__ = ["Bpm", "LockinInputs", "Ring", "load_ring"]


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
    def max_turns(self) -> int:
        return self.file.inputs.max_turns

    @property
    def units_per_mm(self) -> float:
        """What a length in mm is multiplied by when it is served."""
        return round(1 / MM_PER_UNIT[self.file.unit])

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
    bpms = tuple(resolve_bpm(document, file, index, response) for index, response in enumerate(maps))
    check_inputs(document, bpms)
    _check_max_turns(document, file, bpms)
    refuse_unit_slips(document, file, bpms)
    ring = Ring(
        Path(path).absolute(), file, bpms, _model(document, file, folder), *read_timings(document, file, bpms)
    )
    _check_optics(document, ring)
    return ring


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


def _check_max_turns(document: YamlDocument, file: RingFile, bpms: tuple[Bpm, ...]) -> None:
    count = sum(bpm.turns is not None for bpm in bpms)
    allowed = max(MOST_BPM_TURNS // max(count, 1), MOST_TURNS)
    if file.inputs.max_turns > allowed:
        raise document.error(
            ("inputs", "max_turns"),
            f"BPMs × turns may be {MOST_BPM_TURNS:,} at most, which is {allowed:,} turns for {count} BPMs; "
            "lower it, or share the BPMs between ring files",
        )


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
