"""A geometry's `buttons`."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from nlbpm.config.keys.chamber import Coordinate, Length
from nlbpm.errors import InputError
from nlbpm.files.model import FileModel, choice
from nlbpm.maps import chamber as shapes


class ButtonEntry(FileModel):
    """A button, placed by `angle` or by `x`. On its own it stands for four, mirrored in both axes."""

    angle: float | None = Field(None, ge=-360, le=360, description="Degrees from +x to the button's centre.")
    x: Coordinate | None = Field(
        None, description="The x of the button's centre, on the upper or lower wall."
    )
    diameter: Length | None = Field(
        None, description="Of a round button: along the wall with `angle`; the span in x with `x`."
    )
    width: Length | None = Field(None, description="Of a strip, measured as `diameter` is.")
    wall: Annotated[Literal["upper", "lower"], choice("upper", "lower")] | None = Field(
        None, description="For one of four buttons that is placed by `x`."
    )

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        if (self.angle is None) == (self.x is None):
            raise InputError("place a button by either angle or x")
        if (self.diameter is None) == (self.width is None):
            raise InputError("give either diameter, for a round button, or width, for a strip")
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
        size, is_round = self.diameter or self.width or 0.0, self.diameter is not None
        if self.x is None:
            return shapes.button_at_angle(wall, self.angle or 0.0, size, is_round)
        if not self.wall:
            raise InputError(f"the button at x = {self.x:g} needs wall: upper or wall: lower")
        return shapes.button_at_x(wall, self.x, size, self.wall == "upper", is_round)


Buttons = Annotated[
    Annotated[ButtonEntry, Tag("mirrored")] | Annotated[tuple[ButtonEntry, ...], Tag("one by one")],
    Discriminator(lambda value: "one by one" if isinstance(value, list | tuple) else "mirrored"),
]
