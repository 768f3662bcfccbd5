"""One entry of a ring file's `geometries`, which may also be a file of its own, and the map that it stands for."""

from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from nlbpm.config.keys.buttons import ButtonEntry, Buttons
from nlbpm.config.keys.chamber import LONGEST, ChamberEntry, Length
from nlbpm.errors import InputError
from nlbpm.files.hints import suggest
from nlbpm.files.model import FileModel, Format1, choice
from nlbpm.files.outline import OUTLINE_ADVICE, is_outline
from nlbpm.files.yaml_file import read_yaml
from nlbpm.maps import chamber as shapes
from nlbpm.maps.archive import is_archive
from nlbpm.maps.beam_size import BeamSizeError, with_beam_size
from nlbpm.maps.build import solve_map
from nlbpm.maps.linear import FORMULAS, Formula
from nlbpm.maps.presets import PRESETS
from nlbpm.maps.response import ResponseMap
from nlbpm.maps.store import read_map

PresetName = Literal["cesr-arc", "cesr-ip", "sirius-ring", "sirius-booster", "soleil"]
_Size = Annotated[float, Field(ge=0, le=LONGEST)]
BeamSize = tuple[_Size, _Size]


def _assemble(chamber: ChamberEntry, buttons: ButtonEntry | tuple[ButtonEntry, ...]) -> shapes.Chamber:
    four = buttons.mirrored() if isinstance(buttons, ButtonEntry) else buttons
    if len(four) != 4:
        raise InputError(
            f"list four buttons, not {len(four)}, or give one without a list to have it mirrored"
        )
    wall = chamber.wall()
    return shapes.assemble(wall, [button.placed(wall) for button in four])


class GeometryEntry(FileModel):
    """A kind of BPM: a preset, a chamber with its buttons, or a map file."""

    preset: Annotated[PresetName, choice(*PRESETS)] | None = Field(None, description="A real machine's BPM.")
    chamber: ChamberEntry | None = Field(None, description="The wall; it needs `buttons`.")
    buttons: Buttons | None = Field(None, description="One button to mirror in both axes, or a list of four.")
    map: str | None = Field(None, min_length=1, description="A file from `nlbpm map build` or `map import`.")
    beam_size: BeamSize | None = Field(
        None, description="The beam's rms size in x and y, in mm; else a point."
    )
    linear: Annotated[Formula, choice(*FORMULAS)] | None = Field(
        None, description="Linear mode's formula; difference over sum unless the map file has another."
    )
    kx: Length | None = Field(None, description="Linear mode's factor in mm, if not the map's own.")
    ky: Length | None = Field(None, description="Linear mode's factor in mm, if not the map's own.")

    @field_validator("buttons")
    @classmethod
    def _check_buttons(cls, buttons: Any, info: ValidationInfo) -> Any:
        if buttons is not None and (chamber := info.data.get("chamber")) and not chamber.is_in_file:
            _assemble(chamber, buttons)
        return buttons

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        given = [key for key in ("preset", "chamber", "buttons", "map") if getattr(self, key) is not None]
        if given == ["map"] and Path(self.map or "").suffix.lower() in (".yaml", ".yml"):
            raise InputError(f"map takes a map file; `nlbpm map build {self.map} -o FILE.npz` makes one")
        if given not in (["preset"], ["chamber", "buttons"], ["map"]):
            found = f"this one has {' and '.join(given)}" if given else "this one has none"
            raise InputError(f"a geometry is a preset, or a chamber with buttons, or a map; {found}")
        return self


class GeometryFile(GeometryEntry):
    format: Format1 = 1


def build_map(entry: GeometryEntry, folder: Path) -> ResponseMap:
    """Solve the entry's map, or take it from the cache or its file. A relative path starts at `folder`."""
    shape = GeometryEntry.model_validate(PRESETS[entry.preset]) if entry.preset else entry
    if shape.chamber and shape.buttons:
        bpm = solve_map(_assemble(shape.chamber.loaded(folder), shape.buttons))
    else:
        bpm = read_map(folder / Path(entry.map or "").expanduser())
    bpm = bpm.with_linear(entry.linear or bpm.linear).with_factors(entry.kx, entry.ky)
    return with_beam_size(bpm, entry.beam_size or bpm.beam_size)


def load_map(source: str | PathLike[str]) -> ResponseMap:
    """The response map of one kind of BPM, solved or taken from the cache.

    Args:
        source: A preset's name such as "cesr-arc", the path of a geometry file, or that of a map file.

    Returns:
        The map. `signals(x, y)` gives φ, of shape (..., 4) in the paper's order, for positions in mm;
        `trusted(x, y)` says where a fit holds; `kx` and `ky` are linear mode's factors in mm.

    Raises:
        InputError: If the source is none of those, or is wrong.
    """
    path = Path(source)
    if isinstance(source, str) and source.strip().casefold() in PRESETS:
        return build_map(GeometryEntry.model_validate({"preset": source}), Path())
    if not path.is_file():
        hint = (
            f"; {suggest(str(source), list(PRESETS))}" if path.name == str(source) and not path.suffix else ""
        )
        raise InputError(f"{source} is neither a file nor a preset{hint}")
    if is_archive(path) or path.suffix.lower() == ".npz":
        return read_map(path)
    if path.suffix.lower() not in (".yaml", ".yml") and is_outline(path):
        raise InputError(f"{path} {OUTLINE_ADVICE.format(name=path.name)}")
    if path.suffix.lower() in (".mat", ".csv"):
        raise InputError(f"{path} is not a map file; `nlbpm map import` makes one from a table of potentials")
    document = read_yaml(path)
    if isinstance(document.data, dict) and "geometries" in document.data:
        raise document.error(
            ("geometries",),
            "this is a ring file; a geometry file holds what one entry of its geometries does",
        )
    entry = document.validate(GeometryFile)
    try:
        return build_map(entry, path.parent)
    except InputError as error:
        key = "map" if entry.map else "buttons"
        if isinstance(error, BeamSizeError):
            key = "beam_size"
        raise document.error((key,), str(error)) from None
