"""The overview: the whole ring's plots, its controls and health, and a tile for each BPM."""

import math
from collections.abc import Mapping, Sequence

from nlbpm.exports.screens.parts import (
    BUTTON,
    HEALTH,
    LINE,
    OVERVIEW,
    WIDTH,
    Pvs,
    chart,
    ending_level,
    panel,
    text_width,
)
from nlbpm.exports.screens.ring_plots import PLANES, RingPlots, measured_planes, one_bpm_notice
from nlbpm.exports.screens.widgets import (
    PADDING,
    Box,
    Colour,
    Entry,
    Label,
    Link,
    Page,
    Plot,
    Widget,
    column,
    row,
)

_ROOM = WIDTH - 4 * PADDING
_MOST_ROWS_OF_NAMES = 6
_GAP = 2
_LEAST_CHARTS_HEIGHT = 600


def overview_page(
    pvs: Pvs, bpm_pages: Mapping[str, str], lists: Sequence[Link], others: Sequence[Link]
) -> Page:
    title = f"{pvs.ring.prefix.rstrip(':')} orbit".strip()
    header = pvs.header(title, *others, Link("Health", HEALTH, size=100))
    tiles, side = _tiles(pvs, bpm_pages, lists), _side_panels(pvs)
    middle = max(sum(each.size + 6 for each in side), _LEAST_CHARTS_HEIGHT)
    body = column(header, row(ending_level(*side, size=250), _charts(pvs)), tiles)
    return Page(OVERVIEW, title, WIDTH, header.size + middle + tiles.size + 2 * (6 + PADDING), body)


def _side_panels(pvs: Pvs) -> list[Box]:
    def mode(state: str) -> Widget:
        question = f"Switch the whole ring to {state} mode?\nEvery position steps, and feedback will see it."
        return pvs.put(state.capitalize(), "MODE", state, question)

    capture = "Take the present orbit as the reference?\nThe old reference is lost."
    reload = "Read the gains file again?\nPositions step where a gain has changed."
    average = Entry(pvs.name("AVERAGE"), "Frames for each published value; Enter writes it", size=124)
    tunes = [pvs.line(f"Tune {plane.lower()}", f"OPTICS:TUNE_{plane}") for plane in measured_planes(pvs)]
    return [
        panel(
            "Beam",
            pvs.line(f"Usable of {len(pvs.ring.bpms)}", "ORBIT:USABLE"),
            pvs.line("Rms x", "ORBIT:RMS_X"),
            pvs.line("Rms y", "ORBIT:RMS_Y"),
            *tunes,
            *([pvs.line("Age of the shot", "TBT:AGE")] if "TBT:AGE" in pvs.rows else []),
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
        ),
    ]


def _charts(pvs: Pvs) -> Box:
    if len(pvs.ring.bpms) == 1:
        return one_bpm_notice()
    plots, unit = RingPlots(pvs), pvs.ring.file.unit
    crosses = plots.crosses("ORBIT:UNUSABLE:PLOT")

    def plot(key: str, colour: Colour, notice: str = "No usable BPM") -> Plot:
        return plots.plot(notice, plots.points(f"ORBIT:{key}:PLOT", colour), crosses)

    rows = []
    for plane, colour in PLANES.items():
        legend = ("× marks an unusable BPM", Colour.UNUSABLE)
        orbit = chart(f"{plane.lower()} ({unit}) {plots.along}", plot(plane, colour), legend, share=2)
        difference = plot(f"DIFF:{plane}", colour, "No reference, or no usable BPM")
        rows.append(row(orbit, chart(f"{plane.lower()} − reference ({unit})", difference)))
    scale = chart("q, the fit's scale factor (counts)", plot("Q", Colour.OTHER))
    rows.append(row(scale, chart("Residual of the fit", plot("RESIDUAL", Colour.OTHER))))
    if advances := [each for plane in measured_planes(pvs) for each in _advances(pvs, plots, plane)]:
        rows.append(row(*advances))
    return column(*rows)


def _advances(pvs: Pvs, plots: RingPlots, plane: str) -> list[Box]:
    own, colour, key = plane.lower(), PLANES[plane], f"OPTICS:ADVANCE_{plane}:PLOT"
    if not pvs.ring.model:
        return [chart(f"Phase advance in {own} (rad)", plots.optics_plot(plane, plots.points(key, colour)))]
    model = plots.line(f"OPTICS:MODEL_ADVANCE_{plane}:PLOT", Colour.AXIS)
    both = plots.optics_plot(plane, model, plots.points(key, colour, line=False))
    excess = plots.optics_plot(plane, plots.points(f"OPTICS:ADVANCE_DIFF_{plane}:PLOT", colour))
    return [
        chart(f"Advance {own} (rad)", both, ("— model", Colour.FAINT)),
        chart(f"Advance {own} − model (rad)", excess),
    ]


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
