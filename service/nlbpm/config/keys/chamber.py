"""A geometry's `chamber`."""

from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, ValidationError, field_validator, model_validator

from nlbpm.errors import InputError
from nlbpm.files.model import FileModel, choice
from nlbpm.files.outline import read_outline
from nlbpm.maps import chamber as shapes

LONGEST = 10_000  # mm
_NARROWEST = 0.5  # mm; no chamber with buttons is narrower, and hardly any is half a metre wide
Length = Annotated[float, Field(gt=0, le=LONGEST)]
Coordinate = Annotated[float, Field(ge=-LONGEST, le=LONGEST)]
_Corners = Annotated[
    Annotated[tuple[tuple[Coordinate, Coordinate], ...], Tag("listed")]
    | Annotated[str, Field(min_length=1), Tag("in a file")],
    Discriminator(lambda value: "in a file" if isinstance(value, str) else "listed"),
]

_SIZES = {"circle": ("radius",), "ellipse": ("width", "height"), "polygon": ("points",)}


class ChamberEntry(FileModel):
    """The chamber's inner wall, in mm, round the origin."""

    shape: Annotated[Literal["circle", "ellipse", "polygon"], choice(*_SIZES)] = "polygon"
    radius: Length | None = Field(None, description="A circle's radius.")
    width: Length | None = Field(None, description="An ellipse's full width.")
    height: Length | None = Field(None, description="An ellipse's full height.")
    points: _Corners | None = Field(
        None,
        description=f"A polygon's corners as [x, y] in order, or their table; at most {shapes.MAX_POLYGON_POINTS}.",
    )

    @field_validator("points")
    @classmethod
    def _check_polygon(cls, points: Any) -> Any:
        if isinstance(points, tuple):
            shapes.polygon(points)
        return points

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.points is None and "shape" not in self.model_fields_set:
            raise InputError("the key 'shape' is missing")
        needed = _SIZES[self.shape]
        for key in ("radius", "width", "height", "points"):
            if (getattr(self, key) is None) == (key in needed):
                fault = "is missing" if key in needed else "does not belong"
                raise InputError(f"the shape {self.shape} takes {' and '.join(needed)}, so {key} {fault}")
        if not self.is_in_file:
            _refuse_metres(self.wall())
        return self

    @property
    def is_in_file(self) -> bool:
        """Whether the corners are still to be read, by `loaded`."""
        return isinstance(self.points, str)

    def loaded(self, folder: Path) -> "ChamberEntry":
        """With the corners themselves in place of their table's name, which starts at `folder`."""
        if not isinstance(self.points, str):
            return self
        path = folder / Path(self.points).expanduser()
        corners = tuple(map(tuple, read_outline(path).tolist()))
        try:
            return ChamberEntry.model_validate({"points": corners})
        except ValidationError as error:
            too_far = f"a corner is more than {LONGEST:,} mm from the centre; name the unit, as in x (um)"
            cause = error.errors()[0].get("ctx", {}).get("error", too_far)
            raise InputError(f"{path}: {cause}") from None

    def wall(self) -> shapes.Wall:
        return _wall(self)


@lru_cache(maxsize=8)
def _wall(entry: ChamberEntry) -> shapes.Wall:
    if entry.radius:
        return shapes.ellipse(2 * entry.radius, 2 * entry.radius)
    if entry.width and entry.height:
        return shapes.ellipse(entry.width, entry.height)
    assert isinstance(entry.points, tuple), "the corners have not been loaded"
    return shapes.polygon(entry.points)


def _refuse_metres(wall: shapes.Wall) -> None:
    width, height = np.ptp(wall.points.real), np.ptp(wall.points.imag)
    if min(width, height) < _NARROWEST:
        raise InputError(
            f"the chamber would be {width:.3g} × {height:.3g} mm; lengths are in mm, and these seem to be in metres"
        )
