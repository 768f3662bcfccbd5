"""A BPM's page. BPMs that are alike share one, and a macro gives it the name."""

from dataclasses import dataclass, replace

import numpy as np

from nlbpm.config.button_order import PAPER_LABELS, ButtonOrder
from nlbpm.config.ring import Bpm
from nlbpm.exports.screens.parts import LINE, Pvs, chart, ending_level, heading, home, panel, text_width
from nlbpm.exports.screens.widgets import (
    ANY_BPM,
    PADDING,
    Box,
    Colour,
    Label,
    Page,
    Plot,
    Reading,
    Trace,
    column,
    fixed_length,
    row,
)
from nlbpm.ioc.outlines import wall_in_ring_frame

_WIDTH = 1200
_CHAMBER_WIDTH, _CHAMBER_HEIGHT = 560, 400
_ASPECT = (_CHAMBER_WIDTH - 56) / (_CHAMBER_HEIGHT - 60)  # of what the heading and the axes leave
_TURNS_HEIGHT = 240
_FIELD = 170
_STAND_INS = {
    "nan": "",
    "zero": "Unusable turns are drawn as 0",
    "hold": "Unusable turns repeat the one before",
}
_OPTICS = {
    "Phase": "PHASE",
    "Phase error": "PHASE_ERR",
    "Amplitude": "AMP",
    "Advance": "ADVANCE",
    "Advance − model": "ADVANCE_DIFF",
    "Beta": "BETA",
}


@dataclass(frozen=True)
class Kind:
    """All that a BPM's page depends on."""

    reach: int  # mm from the centre of the chamber's plot to its top
    order: ButtonOrder
    turns: bool
    planes: str


def reach_of(bpm: Bpm) -> int:
    x, y = np.abs(wall_in_ring_frame(bpm)).max(axis=1)
    return int(np.ceil(1.06 * max(x / _ASPECT, y)))


def bpm_page(pvs: Pvs, name: str, kind: Kind) -> Page:
    chamber = replace(_chamber(pvs, kind), size=_CHAMBER_HEIGHT)
    optics = [_optics(pvs, kind.planes)] if kind.planes else []
    sides = (chamber, _position(pvs)), (_status(pvs), _buttons(pvs, kind.order), *optics)
    height = max(fixed_length(column(*panels)) for panels in sides) + 4
    left, right = ending_level(*sides[0], size=_CHAMBER_WIDTH), ending_level(*sides[1])
    title = f"BPM {ANY_BPM}"
    body = column(
        pvs.header(title, home()), row(left, right, size=height), _turns(pvs) if kind.turns else Label()
    )
    return Page(name, title, _WIDTH, fixed_length(body) + 2 * PADDING + _TURNS_HEIGHT * kind.turns, body)


def _chamber(pvs: Pvs, kind: Kind) -> Box:
    def pair(form: str) -> tuple[str, str]:
        return pvs.name(form.format("X")), pvs.name(form.format("Y"))

    traces = (
        Trace(*pair("NAME:OUTLINE:{}"), Colour.OTHER),
        Trace(*pair("NAME:LINEAR_{}:PLOT"), Colour.Y, False, "diamond", 15),
        Trace(*pair("NAME:NONLINEAR_{}:PLOT"), Colour.X, False, "circle", 11),
    )
    wide = round(kind.reach * _ASPECT, 1)
    plot = Plot(traces, traces[-1].y, "No usable position", (-wide, wide), (-kind.reach, kind.reach))
    return chart("Beam in the chamber (mm)", plot, ("◇ linear", Colour.Y), ("○ nonlinear", Colour.X))


def _status(pvs: Pvs) -> Box:
    disable = f"Leave this BPM out of the orbit? Feedback will lose it.\n{ANY_BPM}"
    enable = f"Put this BPM back into the orbit? Feedback will see it.\n{ANY_BPM}"
    switch = (
        pvs.put("Enable", "NAME:ENABLE", "enabled", enable),
        pvs.put("Disable", "NAME:ENABLE", "disabled", disable),
    )
    return panel(
        "Status",
        _halves(_line(pvs, "Position", "STATUS"), _line(pvs, "Input fault", "INPUT_FAULT")),
        _halves(_line(pvs, "In use", "ENABLE"), row(*switch, gap=4)),
    )


def _line(pvs: Pvs, label: str, key: str) -> Box:
    return pvs.line(label, f"NAME:{key}", width=_FIELD)


def _captioned(pvs: Pvs, label: str, key: str, width: int = 0) -> tuple[Label, Reading]:
    return Label(label, align="right", size=text_width(label) + 8), pvs.reading(key, width)


def _halves(left: Box, right: Box, height: int = LINE) -> Box:
    return row(replace(left, size=0), replace(right, size=0), size=height, gap=16)


def _columns(*titles: str, width: int) -> Box:
    return row(Label(), *(Label(title, align="right", size=width) for title in titles), size=18, gap=4)


def _position(pvs: Pvs) -> Box:
    forms = ("{}", "{}_ERR", "LINEAR_{}", "NONLINEAR_{}")
    quality = (("q", "NAME:Q"), ("χ²", "NAME:CHI2"), ("Residual", "NAME:RESIDUAL"))
    return panel(
        "Position",
        _columns("published", "its error", "linear", "nonlinear", width=124),
        *(
            pvs.line(plane.lower(), *(f"NAME:{form.format(plane)}" for form in forms), width=124)
            for plane in "XY"
        ),
        row(*(part for label, key in quality for part in _captioned(pvs, label, key)), size=LINE, gap=4),
    )


def _buttons(pvs: Pvs, order: ButtonOrder) -> Box:
    """Each button is where it is in the chamber's plot."""

    def button(index: int) -> Box:
        corner, place = PAPER_LABELS[index], order.site_index[index]
        question = (
            f"Leave button {corner} out, and fit with the other three? The position will step.\n{ANY_BPM}"
        )
        mask = replace(pvs.put("Mask", "NAME:MASK", corner, question), size=_FIELD)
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
        *(_halves(button(left), button(left + 1), 3 * LINE + 20) for left in (2, 0)),
        _halves(_line(pvs, "Masked", "MASK"), row(unmask)),
    )


def _optics(pvs: Pvs, planes: str) -> Box:
    lines = [
        pvs.line(label, *(f"NAME:{stem}_{plane}" for plane in planes), width=160)
        for label, stem in _OPTICS.items()
        if f"NAME:{stem}_X" in pvs.rows
    ]
    return panel("Betatron motion", _columns(*planes.lower(), width=160), *lines)


def _turns(pvs: Pvs) -> Box:
    def against_turn(key: str, title: str, colour: Colour) -> Box:
        pv = pvs.name(f"NAME:TBT:{key}")
        return column(heading(title), Plot((Trace(None, pv, colour),), pv, "No usable record"), gap=2)

    record = (("Record", "STATUS"), ("Fault", "FAULT"), ("Usable turns", "USABLE"))
    return column(
        row(
            Label("Turn by turn", Colour.TEXT, bold=True, size=100),
            Label(_STAND_INS[pvs.ring.file.invalid_value], Colour.MINOR_TEXT),
            *(part for label, key in record for part in _captioned(pvs, label, f"NAME:TBT:{key}", 160)),
            size=LINE,
        ),
        row(
            against_turn("X", "x (mm)", Colour.X),
            against_turn("Y", "y (mm)", Colour.Y),
            against_turn("Q", "q (counts)", Colour.OTHER),
        ),
        panel=True,
    )
