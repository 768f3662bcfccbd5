"""A BPM's page. BPMs that are alike share one, and a macro gives it the name."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nlbpm.arrays import Ints
from nlbpm.config.button_order import PAPER_LABELS, ButtonOrder
from nlbpm.config.ring import Bpm
from nlbpm.exports.screens.parts import (
    LINE,
    WIDTH,
    Pvs,
    ending_level,
    heading,
    home,
    panel,
)
from nlbpm.exports.screens.widgets import (
    ANY_BPM,
    PADDING,
    Box,
    Colour,
    Entry,
    Guard,
    Label,
    Page,
    Plot,
    Trace,
    column,
    fixed_length,
    row,
)
from nlbpm.ioc.outlines import wall_in_ring_frame

_CHAMBER_WIDTH, _CHAMBER_HEIGHT = 470, 400
_MIDDLE_WIDTH = 440
_TURNS_HEIGHT = 380
_FIELD = 146
_TIGHT = 2
_COLOURS = {"X": Colour.X, "Y": Colour.Y, "Q": Colour.OTHER}
_POSITIONS = {"Published": "{}", "Its error": "{}_ERR", "Linear": "LINEAR_{}", "Nonlinear": "NONLINEAR_{}"}
_OPTICS = {
    "Phase": "PHASE_{}",
    "Its error": "PHASE_ERR_{}",
    "Amplitude": "AMP_{}",
    "Advance": "ADVANCE_{}",
    "Advance − model": "ADVANCE_DIFF_{}",
    "β from amplitude": "BETA_{}",
    "β from phase": "BETA_PHASE_{}",
}


@dataclass(frozen=True)
class Kind:
    """All that a BPM's page depends on."""

    reach: tuple[int, int]  # mm from the centre of the chamber's plot to its side and its top, at least
    order: ButtonOrder
    turns: bool
    planes: str
    follows_offsets: bool


def reach_of(bpm: Bpm) -> Ints:
    """With room for an offset that is set later."""
    return np.array(np.ceil(1.12 * np.abs(wall_in_ring_frame(bpm)).max(axis=1)), np.int64)


def bpm_page(pvs: Pvs, name: str, kind: Kind) -> Page:
    optics = [_optics(pvs, kind.planes)] if kind.planes else []
    middle, right = (_position(pvs, kind), *optics), (_status(pvs), _buttons(pvs, kind.order), _fit(pvs))
    height = max(_CHAMBER_HEIGHT, *(fixed_length(column(*panels)) + 4 for panels in (middle, right)))
    chamber = replace(_chamber(pvs, kind, height), size=_CHAMBER_WIDTH)
    title = f"BPM {ANY_BPM}"
    top = row(chamber, ending_level(*middle, size=_MIDDLE_WIDTH), ending_level(*right), size=height)
    body = column(pvs.header(title, home()), top, _turns(pvs) if kind.turns else Label())
    return Page(name, title, WIDTH, fixed_length(body) + 2 * PADDING + _TURNS_HEIGHT * kind.turns, body)


def _chamber(pvs: Pvs, kind: Kind, height: int) -> Box:
    def pair(form: str) -> tuple[str, str]:
        return pvs.name(form.format("X")), pvs.name(form.format("Y"))

    traces = (
        Trace(*pair("NAME:TRUSTED_{}:PLOT"), Colour.OK_TEXT),
        Trace(*pair("NAME:OUTLINE:{}"), Colour.OTHER),
        Trace(*pair("NAME:BUTTONS_{}:PLOT"), Colour.COPPER, line_width=5),
        Trace(*pair("NAME:LINEAR_{}:PLOT"), Colour.Y, False, "diamond", 15),
        Trace(*pair("NAME:NONLINEAR_{}:PLOT"), Colour.X, False, "circle", 11),
    )
    # The same scale both ways, in what the heading, the legend and the axes leave.
    aspect = (_CHAMBER_WIDTH - 62) / (height - 80)
    wide = max(kind.reach[0], kind.reach[1] * aspect) * pvs.ring.units_per_mm
    high = round(wide / aspect, 1)
    guard = Guard(traces[-1].y, "No usable position")
    plot = Plot(traces, (guard,), (-round(wide, 1), round(wide, 1)), (-high, high))
    legend = heading(
        "",
        ("▬ buttons", Colour.COPPER),
        ("— trusted region", Colour.OK_TEXT),
        ("◇ linear", Colour.Y),
        ("○ nonlinear", Colour.X),
    )
    return column(heading(f"Beam in the chamber ({pvs.ring.file.unit})"), plot, legend, gap=2, panel=True)


def _status(pvs: Pvs) -> Box:
    disable = f"Leave this BPM out of the orbit? Feedback will lose it.\n{ANY_BPM}"
    enable = f"Put this BPM back into the orbit? Feedback will see it.\n{ANY_BPM}"
    switch = (
        pvs.put("Enable", "NAME:ENABLE", "enabled", enable),
        pvs.put("Disable", "NAME:ENABLE", "disabled", disable),
    )
    lines = [
        _halves(_line(pvs, "Position", "STATUS"), _line(pvs, "Input fault", "INPUT_FAULT")),
        _halves(_line(pvs, "In use", "ENABLE"), row(*switch, gap=4)),
    ]
    if pvs.ring.file.watch.gains:
        question = f"Take this BPM's present state as normal?\n{ANY_BPM}"
        accept = pvs.put("Accept as normal", "NAME:ACCEPT", "accept", question)
        button = pvs.reading("NAME:CHANGED_BUTTON", 80)
        lines.append(_halves(_line(pvs, "Gain change", "GAIN_CHANGE"), row(button, accept, gap=4)))
    return panel("Status", *lines)


def _line(pvs: Pvs, label: str, key: str) -> Box:
    return pvs.line(label, f"NAME:{key}", width=_FIELD)


def _halves(left: Box, right: Box, height: int = LINE) -> Box:
    return row(replace(left, size=0), replace(right, size=0), size=height, gap=12)


def _by_plane(pvs: Pvs, planes: str, forms: Mapping[str, str]) -> list[Box]:
    """A line for each of `forms`, such as {}_ERR, that the ring serves."""
    return [
        pvs.line(label, *(f"NAME:{form.format(plane)}" for plane in planes), width=_FIELD)
        for label, form in forms.items()
        if f"NAME:{form.format('X')}" in pvs.rows
    ]


def _plane_panel(title: str, planes: str, *lines: Box) -> Box:
    """Its heading is also that of the planes' columns."""
    titles = (Label(plane.lower(), align="right", size=_FIELD) for plane in planes)
    top = row(Label(title, Colour.TEXT, bold=True), *titles, size=18, gap=4)
    box = column(top, *lines, gap=_TIGHT, panel=True)
    return replace(box, size=fixed_length(box))


def _position(pvs: Pvs, kind: Kind) -> Box:
    lines = _by_plane(pvs, "XY", _POSITIONS)
    if kind.follows_offsets:
        lines += _by_plane(pvs, "XY", {"Site's offset": "OFFSET_{}"})
    else:
        hint = "Subtracted from the position, which steps; Enter writes it"
        entries = (Entry(pvs.name(f"NAME:OFFSET_{plane}"), hint, size=_FIELD) for plane in "XY")
        lines.append(row(Label(f"Offset ({pvs.ring.file.unit})"), *entries, size=LINE, gap=4))
    return _plane_panel("Position", "XY", *lines, pvs.line("χ² of the fit", "NAME:CHI2", width=_FIELD))


def _buttons(pvs: Pvs, order: ButtonOrder) -> Box:
    """Each button is where it is in the chamber's plot."""

    def button(index: int) -> Box:
        corner, place = PAPER_LABELS[index], order.site_index[index]
        question = (
            f"Leave button {corner} out, and fit with the other three? The position will step.\n{ANY_BPM}"
        )
        mask = pvs.put("Mask", "NAME:MASK", corner, question, size=_FIELD - 40)
        site_name = "ABCD"[place] if str(order) == "ABCD" else f"input {place + 1}"
        return column(
            row(Label(f"{corner} ({site_name})", Colour.TEXT), mask, size=LINE, gap=4),
            _line(pvs, "Signal", f"S{index + 1}"),
            _line(pvs, "Gain", f"GAIN{index + 1}"),
            gap=4,
        )

    unmask = pvs.put(
        "Use all four", "NAME:MASK", "none", f"Use all four buttons? The position will step.\n{ANY_BPM}"
    )
    return panel(
        "Buttons: corrected signals, and the gains in force",
        *(_halves(button(left), button(left + 1), 3 * LINE + 8) for left in (2, 0)),
        _halves(_line(pvs, "Masked", "MASK"), row(unmask)),
    )


def _fit(pvs: Pvs) -> Box:
    pairs = ((("q", "Q"), ("Residual", "RESIDUAL")), (("Sum", "SUM"), ("Skew", "SKEW")))
    lines = [_halves(_line(pvs, *left), _line(pvs, *right)) for left, right in pairs]
    box = column(*lines, gap=4, panel=True)
    return replace(box, size=fixed_length(box))


def _optics(pvs: Pvs, planes: str) -> Box:
    fault = pvs.line("Fault", "NAME:OPTICS_FAULT", width=_FIELD)
    return _plane_panel("Optics", planes, *_by_plane(pvs, planes, _OPTICS), fault)


def _turns(pvs: Pvs) -> Box:
    def view(title: str, axis: str, *names: str, markers: bool = False) -> Box:
        """`names` are of views such as WINDOW_X."""
        along = pvs.name(f"NAME:TBT:{axis}:PLOT")
        traces = tuple(
            Trace(
                along,
                pvs.name(f"NAME:TBT:{name}:PLOT"),
                _COLOURS[name[-1]],
                True,
                "circle" if markers else None,
            )
            for name in names
        )
        guards = (pvs.shot_guard(), Guard(traces[0].y, "No usable record"))
        plot = Plot(traces, guards, logarithmic=axis == "SPECTRUM_TUNE")
        legend = [(f"— {name[-1].lower()}", _COLOURS[name[-1]]) for name in names if len(names) > 1]
        return column(heading(title, *legend), plot, gap=2)

    unit = pvs.ring.file.unit
    record = (("Record", "STATUS", 140), ("Fault", "FAULT", 150), ("Usable turns", "USABLE", 80))
    readings = (
        part for label, key, width in record for part in pvs.captioned(label, f"NAME:TBT:{key}", width)
    )
    rows = [
        row(
            view(
                f"{plane.lower()} ({unit}): its extremes over the record",
                "ENVELOPE_TURN",
                f"ENVELOPE_{plane}",
            ),
            view(
                f"{plane.lower()} ({unit}) from the chosen turn",
                "WINDOW_TURN",
                f"WINDOW_{plane}",
                markers=True,
            ),
            last,
        )
        for plane, last in (
            ("X", view(f"Spectrum ({unit}) against tune", "SPECTRUM_TUNE", "SPECTRUM_X", "SPECTRUM_Y")),
            ("Y", view("q (counts): its extremes over the record", "ENVELOPE_TURN", "ENVELOPE_Q")),
        )
    ]
    title = Label("Turn by turn", Colour.TEXT, bold=True)
    return column(
        row(title, *pvs.turn_entry(), *readings, *pvs.shot_readings(), size=LINE), *rows, panel=True
    )
