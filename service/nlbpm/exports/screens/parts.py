"""What the pages have in common."""

from collections.abc import Sequence
from dataclasses import replace

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.config.ring import Bpm, Ring
from nlbpm.exports.screens.widgets import (
    ANY_BPM,
    FONT,
    Align,
    Box,
    Colour,
    Entry,
    Guard,
    Label,
    Link,
    Plot,
    Put,
    Reading,
    Widget,
    column,
    fixed_length,
    row,
)
from nlbpm.ioc.served import served_pvs
from nlbpm.ioc.table.row import EACH_BPM

OVERVIEW, HEALTH = "overview", "health"
OPTICS, TRAJECTORY, OFFSETS = "optics", "trajectory", "offsets"
WIDTH = 1440
LINE = 22
BUTTON = 26
HEADER = 30
# What may be of any size, with its digits after the point. In a fixed notation it would lose its head or its tail.
_EXPONENTIAL = {
    **{f"NAME:{name}": 4 for name in ("Q", "SUM", "S1", "S2", "S3", "S4")},
    **{f"NAME:{name}": 2 for name in ("X_ERR", "Y_ERR", "CHI2", "RESIDUAL", "PHASE_ERR_X", "PHASE_ERR_Y")},
}


class Pvs:
    """The ring's PVs by their names in the table. A name that the ring does not serve is a KeyError."""

    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        self.rows = {pv.row.spec.name: pv.row for pv in served_pvs(ring)}

    def planes(self, bpm: Bpm) -> str:
        """The planes in which this BPM has inputs to measure a phase with."""
        if self.ring.phase_source == "lockin":
            return "".join(plane for plane, inputs in zip("XY", bpm.lockin, strict=True) if inputs)
        return "XY" if self.ring.phase_source and bpm.turns else ""

    def spec(self, key: str) -> PvSpec:
        return self.rows[key].spec

    def name(self, key: str, bpm: str = ANY_BPM) -> str:
        name = self.spec(key).name
        if name.startswith(EACH_BPM):
            name = f"{bpm}:{name.removeprefix(EACH_BPM)}"
        return self.ring.prefix + name

    def reading(self, key: str, size: int = 0, align: Align = "right", bpm: str = ANY_BPM) -> Reading:
        spec = self.spec(key)
        words = spec.kind in (Kind.ENUM, Kind.STRING, Kind.CHAR)
        is_long, digits = spec.kind == Kind.CHAR, _EXPONENTIAL.get(key)
        return Reading(self.name(key, bpm), spec.description, align, not words, is_long, digits, size=size)

    def captioned(self, label: str, key: str, width: int = 0) -> tuple[Label, Reading]:
        return Label(label, align="right", size=text_width(label) + 8), self.reading(key, width)

    def shot_readings(self) -> tuple[Widget, ...]:
        return *self.captioned("Shots", "RECORDS", 80), *self.captioned("Age of the shot", "TBT:AGE", 110)

    def shot_guard(self) -> Guard:
        triggered = self.ring.turns_timing is not None and self.ring.turns_timing.triggered
        return Guard(self.name("TBT:AGE"), "No shot: fire one" if triggered else "No fresh shot")

    def turn_entry(self) -> tuple[Widget, ...]:
        hint = "The turn, from 0, for the whole ring and every console; Enter writes it"
        return Label("Turn", align="right", size=44), Entry(self.name("TBT:TURN"), hint, size=90)

    def line(self, label: str, *keys: str, width: int = 124) -> Box:
        """A label, and a reading for each key."""
        return row(Label(label), *(self.reading(key, width) for key in keys), size=LINE, gap=4)

    def put(self, text: str, key: str, state: str, question: str, size: int = 0) -> Put:
        return Put(text, self.name(key), self.spec(key).states.index(state), question, size=size)

    def header(self, title: str, *links: Link) -> Box:
        return row(
            Label(title, Colour.TEXT, bold=True, font=19),
            Label("Mode", align="right", size=44),
            self.reading("ORBIT:MODE", 104, "center"),
            Label("IOC time", align="right", size=70),
            self.reading("TOD", 170, "center"),
            *links,
            size=HEADER,
        )


def text_width(text: str, font: int = FONT) -> int:
    """Enough for most text in a wide face, such as DejaVu Sans."""
    return round(0.68 * font * len(text)) + 8


def heading(title: str, *legend: tuple[str, Colour]) -> Box:
    keys = (Label(text, colour, "right", font=12, size=text_width(text, 11)) for text, colour in legend)
    return row(Label(title, Colour.TEXT, bold=True), *keys, size=18, gap=0)


def panel(title: str, *lines: Widget, legend: Sequence[tuple[str, Colour]] = (), gap: int = 4) -> Box:
    """As high as its lines."""
    box = column(heading(title, *legend), *lines, gap=gap, panel=True)
    return replace(box, size=fixed_length(box))


def ending_level(*panels: Box, size: int = 0) -> Box:
    """A column whose last panel takes in the spare room below it."""
    *others, last = panels
    return column(*others, replace(last, children=(*last.children, Label()), size=0), size=size)


def chart(title: str, plot: Plot, *legend: tuple[str, Colour], share: int = 1) -> Box:
    return column(heading(title, *legend), plot, gap=2, panel=True, share=share)


def home() -> Link:
    return Link("Overview", OVERVIEW, in_place=True, size=100)
