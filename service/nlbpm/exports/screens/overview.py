"""The overview: the whole ring's plots, its controls and health, and a tile for each BPM."""

import math
from collections.abc import Mapping, Sequence

from nlbpm.exports.screens.parts import (
    BUTTON,
    HEALTH,
    LINE,
    OVERVIEW,
    Pvs,
    chart,
    ending_level,
    panel,
    text_width,
)
from nlbpm.exports.screens.widgets import (
    PADDING,
    Box,
    Colour,
    Entry,
    Label,
    Link,
    Page,
    Plot,
    Trace,
    Widget,
    column,
    row,
)

_WIDTH = 1440
_ROOM = _WIDTH - 4 * PADDING
_MOST_ROWS_OF_NAMES = 6
_MOST_MARKERS = 300
_GAP = 2
_PLANES = {"X": Colour.X, "Y": Colour.Y}


def overview_page(pvs: Pvs, bpm_pages: Mapping[str, str], lists: Sequence[Link]) -> Page:
    title = f"{pvs.ring.prefix.rstrip(':')} orbit".strip()
    header = pvs.header(title, Link("Health", HEALTH, size=100))
    tiles, side = _tiles(pvs, bpm_pages, lists), _side_panels(pvs)
    middle = max(sum(each.size + 6 for each in side), 660)
    body = column(header, row(ending_level(*side, size=250), _charts(pvs)), tiles)
    return Page(OVERVIEW, title, _WIDTH, header.size + middle + tiles.size + 2 * (6 + PADDING), body)


def _side_panels(pvs: Pvs) -> list[Box]:
    def mode(state: str) -> Widget:
        question = f"Switch the whole ring to {state} mode?\nEvery position steps, and feedback will see it."
        return pvs.put(state.capitalize(), "MODE", state, question)

    capture = "Take the present orbit as the reference?\nThe old reference is lost."
    reload = "Read the gains file again?\nPositions step where a gain has changed."
    average = Entry(pvs.name("AVERAGE"), "Frames for each published value; Enter writes it", size=124)
    tunes = [pvs.line(f"Tune {plane.lower()}", f"OPTICS:TUNE_{plane}") for plane in _measured_planes(pvs)]
    return [
        panel(
            "Beam",
            pvs.line(f"Usable of {len(pvs.ring.bpms)}", "ORBIT:USABLE"),
            pvs.line("Rms x", "ORBIT:RMS_X"),
            pvs.line("Rms y", "ORBIT:RMS_Y"),
            *tunes,
        ),
        panel(
            "Controls",
            pvs.line("Mode", "MODE"),
            row(*map(mode, pvs.spec("MODE").states), size=BUTTON, gap=4),
            row(Label("Average"), average, size=LINE, gap=4),
            row(pvs.put("Capture reference", "ORBIT:REF:CAPTURE", "capture", capture), size=BUTTON),
            row(pvs.put("Reload gains", "RELOAD", "reload", reload), size=BUTTON),
        ),
        panel(
            "Health",
            pvs.line("Frame rate", "FRAME_RATE"),
            pvs.line("Latency", "LATENCY"),
            pvs.line("Dropped", "FRAMES_DROPPED"),
            pvs.line("Inputs missing", "INPUTS_MISSING"),
            pvs.line("Clock fault", "CLOCK_FAULT"),
            pvs.line("Gains file", "GAINS_FAULT"),
            pvs.line("State file", "STATE_FAULT"),
            pvs.line("Uptime", "UPTIME"),
            pvs.line("CPU", "IOC_CPU_LOAD"),
        ),
    ]


def _charts(pvs: Pvs) -> Box:
    ring = pvs.ring
    places = [bpm.s for bpm in ring.bpms]
    if len(places) == 1:  # Clients take its vectors for scalars, which PyDM cannot plot.
        return column(Label("One BPM makes no orbit: open its page below.", align="center"), panel=True)
    margin = 0.01 * (max(places) - min(places)) or 1.0
    span = (min(places) - margin, max(places) + margin)
    along = "against BPM index" if ring.file.bpms[0].s is None else "against s (m)"

    def trace(key: str, colour: Colour, line: bool = True) -> Trace:
        # Without its marker, a usable BPM between two unusable ones would not be drawn at all.
        size = 4 if len(places) <= _MOST_MARKERS else 2
        return Trace(pvs.name("S"), pvs.name(f"{key}:PLOT"), colour, line, "circle", size)

    def plot(notice: str, *traces: Trace) -> Plot:
        measured = next(each for each in traces if each.marker == "circle")
        return Plot(traces, measured.y, notice, span)

    crosses = Trace(pvs.name("S"), pvs.name("ORBIT:UNUSABLE:PLOT"), Colour.UNUSABLE, False, "cross", 13)
    unusable, blind = ("× marks an unusable BPM", Colour.UNUSABLE), "No usable BPM"
    rows = [
        row(
            chart(
                f"{plane.lower()} (mm) {along}",
                plot(blind, trace(f"ORBIT:{plane}", colour), crosses),
                unusable,
                share=2,
            ),
            chart(
                f"{plane.lower()} − reference (mm)",
                plot("No reference, or no usable BPM", trace(f"ORBIT:DIFF:{plane}", colour), crosses),
            ),
        )
        for plane, colour in _PLANES.items()
    ]
    rows.append(
        row(
            chart("q, the fit's scale factor (counts)", plot(blind, trace("ORBIT:Q", Colour.OTHER), crosses)),
            chart("Residual of the fit", plot(blind, trace("ORBIT:RESIDUAL", Colour.OTHER), crosses)),
        )
    )
    advances = []
    for plane in _measured_planes(pvs):
        own, colour = plane.lower(), _PLANES[plane]
        quiet = f"No oscillation in {own}"
        if ring.model:
            model = Trace(pvs.name("S"), pvs.name(f"OPTICS:MODEL_ADVANCE_{plane}:PLOT"), Colour.AXIS)
            both = plot(quiet, model, trace(f"OPTICS:ADVANCE_{plane}", colour, line=False))
            advances.append(chart(f"Advance {own} (rad)", both, ("— model", Colour.FAINT)))
            excess = plot(quiet, trace(f"OPTICS:ADVANCE_DIFF_{plane}", colour))
            advances.append(chart(f"Advance {own} − model (rad)", excess))
        else:
            alone = plot(quiet, trace(f"OPTICS:ADVANCE_{plane}", colour))
            advances.append(chart(f"Phase advance in {own} (rad)", alone))
    return column(*rows, *([row(*advances)] if advances else []))


def _measured_planes(pvs: Pvs) -> list[str]:
    return [plane for plane in _PLANES if any(plane in pvs.planes(bpm) for bpm in pvs.ring.bpms)]


def _tiles(pvs: Pvs, bpm_pages: Mapping[str, str], lists: Sequence[Link]) -> Box:
    """Tiles carry their names where that takes few rows. Else the name is a hint, and is in the lists."""
    names = pvs.ring.names
    columns = min(_ROOM // (text_width(max(names, key=len), 12) + _GAP), 25)
    named = len(names) <= columns * _MOST_ROWS_OF_NAMES
    if named:
        columns = max(math.ceil(len(names) / math.ceil(len(names) / columns)), min(columns, 10))
    else:
        columns = 50 if len(names) <= 400 else 100
    tiles: list[Widget] = [
        Link(name if named else "", bpm_pages[name], name, pvs.name("NAME:STATUS", name)) for name in names
    ]
    legend = [
        ("■ OK", Colour.OK_TEXT),
        ("■ poor fit, three buttons or disabled", Colour.MINOR_TEXT),
        ("■ unusable", Colour.UNUSABLE),
    ]
    return panel(
        "BPMs, in beam order: click one for its page",
        *_grid(tiles, columns, 22 if named else 12),
        *_grid(list(lists), 10, LINE),
        legend=legend,
        gap=_GAP,
    )


def _grid(cells: list[Widget], columns: int, height: int) -> list[Box]:
    cells = cells + [Label()] * (-len(cells) % columns)
    return [
        row(*cells[start : start + columns], size=height, gap=_GAP) for start in range(0, len(cells), columns)
    ]
