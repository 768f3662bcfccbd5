"""One entry of a ring file's `geometries`, which may also be a file of its own, and the map that it stands for."""

from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, ValidationInfo, field_validator, model_validator

from nlbpm.errors import InputError
from nlbpm.files.hints import suggest
from nlbpm.files.model import FileModel, Format1, choice
from nlbpm.files.yaml_file import read_yaml
from nlbpm.maps import chamber as shapes
from nlbpm.maps.archive import is_archive
from nlbpm.maps.build import solve_map
from nlbpm.maps.presets import PRESETS
from nlbpm.maps.response import ResponseMap
from nlbpm.maps.store import read_map

LONGEST = 10_000  # mm
Length = Annotated[float, Field(gt=0, le=LONGEST)]
Coordinate = Annotated[float, Field(ge=-LONGEST, le=LONGEST)]
PresetName = Literal["cesr-arc", "cesr-ip", "sirius-ring", "sirius-booster", "soleil"]

_SIZES = {"circle": ("radius",), "ellipse": ("width", "height"), "polygon": ("points",)}


class ChamberEntry(FileModel):
    """The chamber's inner wall, in mm, round the origin."""

    shape: Annotated[Literal["circle", "ellipse", "polygon"], choice(*_SIZES)]
    radius: Length | None = Field(None, description="A circle's radius.")
    width: Length | None = Field(None, description="An ellipse's full width.")
    height: Length | None = Field(None, description="An ellipse's full height.")
    points: tuple[tuple[Coordinate, Coordinate], ...] | None = Field(
        None, description=f"A polygon's corners as [x, y], in order; at most {shapes.MAX_POLYGON_POINTS}."
    )

    @field_validator("points")
    @classmethod
    def _check_polygon(cls, points: Any) -> Any:
        if points is not None:
            shapes.polygon(points)
        return points

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        needed = _SIZES[self.shape]
        for key in ("radius", "width", "height", "points"):
            if (getattr(self, key) is None) == (key in needed):
                fault = "is missing" if key in needed else "does not belong"
                raise InputError(f"the shape {self.shape} takes {' and '.join(needed)}, so {key} {fault}")
        self.wall()
        return self

    def wall(self) -> shapes.Wall:
        return _wall(self)


@lru_cache(maxsize=8)
def _wall(entry: ChamberEntry) -> shapes.Wall:
    if entry.radius:
        return shapes.ellipse(2 * entry.radius, 2 * entry.radius)
    if entry.width and entry.height:
        return shapes.ellipse(entry.width, entry.height)
    return shapes.polygon(entry.points or ())


class ButtonEntry(FileModel):
    """A button, placed by `angle` or by `x`. On its own it stands for four, mirrored in both axes."""

    angle: float | None = Field(None, ge=-360, le=360, description="Degrees from +x to the button's centre.")
    x: Coordinate | None = Field(
        None, description="The x of the button's centre, on the upper or lower wall."
    )
    width: Length = Field(description="Along the wall with `angle`; the span in x with `x`.")
    wall: Annotated[Literal["upper", "lower"], choice("upper", "lower")] | None = Field(
        None, description="For one of four buttons that is placed by `x`."
    )

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if (self.angle is None) == (self.x is None):
            raise InputError("place a button by either angle or x")
        if self.angle is not None and self.wall:
            raise InputError("wall goes with x; an angle already says where the button is")
        return self

    def mirrored(self) -> list["ButtonEntry"]:
        if self.wall:
            raise InputError("mirrored buttons are on both walls; leave wall out, or list all four buttons")
        if self.x is not None:
            places = [(x, wall) for x in (self.x, -self.x) for wall in ("upper", "lower")]
            return [self.model_copy(update={"x": x, "wall": wall}) for x, wall in places]
        angle = self.angle or 0.0
        return [self.model_copy(update={"angle": a}) for a in (angle, 180 - angle, 180 + angle, -angle)]

    def placed(self, wall: shapes.Wall) -> shapes.Button:
        if self.x is None:
            return shapes.button_at_angle(wall, self.angle or 0.0, self.width)
        if not self.wall:
            raise InputError(f"the button at x = {self.x:g} needs wall: upper or wall: lower")
        return shapes.button_at_x(wall, self.x, self.width, self.wall == "upper")


Buttons = Annotated[
    Annotated[ButtonEntry, Tag("mirrored")] | Annotated[tuple[ButtonEntry, ...], Tag("one by one")],
    Discriminator(lambda value: "one by one" if isinstance(value, list | tuple) else "mirrored"),
]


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
    kx: Length | None = Field(None, description="Linear mode's factor in mm, if not the map's own.")
    ky: Length | None = Field(None, description="Linear mode's factor in mm, if not the map's own.")

    @field_validator("buttons")
    @classmethod
    def _check_buttons(cls, buttons: Any, info: ValidationInfo) -> Any:
        if buttons is not None and (chamber := info.data.get("chamber")):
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
        bpm = solve_map(_assemble(shape.chamber, shape.buttons))
    else:
        bpm = read_map(folder / Path(entry.map or "").expanduser())
    return bpm.with_factors(entry.kx, entry.ky)


def load_map(source: str | PathLike[str]) -> ResponseMap:
    """The response map of a preset's name, a geometry file or a map file."""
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
        raise document.error(("map" if entry.map else "buttons",), str(error)) from None
