"""The few kinds of widget that the screens are made of, and their colours."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple

MACRO = "BPM"
ANY_BPM = f"$({MACRO})"  # stands for a BPM's name, on a page that several BPMs share
PADDING = 8  # inside a panel, and round a page
FONT = 13
Align = Literal["left", "center", "right"]


class Colour(StrEnum):
    PAGE = "#15191f"
    PANEL = "#20262e"
    FIELD = "#12161b"
    BUTTON = "#3a4554"
    AXIS = "#56616f"
    TEXT = "#e6eaef"
    FAINT = "#9aa5b3"
    X = "#5ab4ff"
    Y = "#5fd9b5"
    OTHER = "#c5cdd8"
    COPPER = "#d9915a"
    # The rest are for alarms alone.
    OK = "#27573c"
    MINOR = "#9a7400"
    MAJOR = "#d12f2f"
    INVALID = "#a3279f"
    OK_TEXT = "#5cb883"
    MINOR_TEXT = "#e0b030"
    UNUSABLE = "#ff5252"

    @property
    def rgb(self) -> tuple[int, ...]:
        return tuple(bytes.fromhex(self[1:]))


@dataclass(frozen=True)
class Widget:
    """`size` is in pixels along the box that holds it. Those of size 0 share what is left, by `share`."""

    size: int = field(default=0, kw_only=True)
    share: int = field(default=1, kw_only=True)


@dataclass(frozen=True)
class Box(Widget):
    children: tuple[Widget, ...]
    across: bool
    gap: int
    panel: bool = False


@dataclass(frozen=True)
class Label(Widget):
    text: str = ""
    colour: Colour = Colour.FAINT
    align: Align = "left"
    bold: bool = False
    font: int = FONT


@dataclass(frozen=True)
class Reading(Widget):
    pv: str
    hint: str
    align: Align = "right"
    units: bool = True
    long_text: bool = False
    digits: int | None = None  # after the point, in exponential notation; None leaves the form to the PV


@dataclass(frozen=True)
class Entry(Widget):
    pv: str
    hint: str


@dataclass(frozen=True)
class Put(Widget):
    """A button that writes, once the question has been answered with yes."""

    text: str
    pv: str
    value: int
    question: str


@dataclass(frozen=True)
class Link(Widget):
    """A button that opens a page. With `status` it takes the colour of that PV's alarm."""

    text: str
    page: str
    bpm: str | None = None
    status: str | None = None
    in_place: bool = False  # else the page that has the button stays open


@dataclass(frozen=True)
class Trace:
    x: str | None
    y: str
    colour: Colour
    line: bool = True
    marker: Literal["circle", "cross", "diamond"] | None = None
    marker_size: int = 4
    line_width: int = 1


class Guard(NamedTuple):
    """While `pv` is INVALID, `notice` stands in a plot's place."""

    pv: str
    notice: str


@dataclass(frozen=True)
class Plot(Widget):
    traces: tuple[Trace, ...]
    guards: tuple[Guard, ...]  # the first that is INVALID has its say
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    logarithmic: bool = False


@dataclass(frozen=True)
class Page:
    name: str
    title: str
    width: int
    height: int
    body: Box


def row(*children: Widget, size: int = 0, share: int = 1, gap: int = 6) -> Box:
    return Box(children, True, gap, size=size, share=share)


def column(*children: Widget, size: int = 0, share: int = 1, gap: int = 6, panel: bool = False) -> Box:
    return Box(children, False, gap, panel, size=size, share=share)


def fixed_length(box: Box) -> int:
    """What the box needs along its own direction, before the children that share get any."""
    return (
        sum(child.size for child in box.children)
        + box.gap * (len(box.children) - 1)
        + 2 * PADDING * box.panel
    )
