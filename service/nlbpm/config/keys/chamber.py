"""A geometry's `chamber`."""

from functools import lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from nlbpm.errors import InputError
from nlbpm.files.model import FileModel, choice
from nlbpm.maps import chamber as shapes

LONGEST = 10_000  # mm
Length = Annotated[float, Field(gt=0, le=LONGEST)]
Coordinate = Annotated[float, Field(ge=-LONGEST, le=LONGEST)]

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
