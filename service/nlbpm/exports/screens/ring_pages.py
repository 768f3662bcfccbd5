"""The whole ring's other pages: optics, the trajectory on one turn, and offsets and gains."""

from nlbpm.exports.screens.parts import BUTTON, LINE, OFFSETS, OPTICS, TRAJECTORY, WIDTH, Pvs, chart, home
from nlbpm.exports.screens.ring_plots import PLANES, RingPlots, measured_planes, no_oscillation, shot_guards
from nlbpm.exports.screens.widgets import (
    PADDING,
    Box,
    Colour,
    Guard,
    Label,
    Page,
    Plot,
    Trace,
    Widget,
    column,
    row,
)

_HEIGHT = 860
_LEFT_OUT = ("× left out", Colour.UNUSABLE)


def extra_pages(pvs: Pvs) -> dict[str, Page]:
    """By the words on the buttons that open them."""
    ring, pages = pvs.ring, {}
    if len(ring.bpms) > 1:
        if ring.turns_timing:
            pages["Trajectory"] = _page(pvs, TRAJECTORY, "Trajectory on one turn", *_trajectory(pvs))
        if ring.optics:
            pages["Optics"] = _page(pvs, OPTICS, "Optics", *_optics(pvs))
        pages["Offsets"] = _page(pvs, OFFSETS, "Offsets, reference and gains", *_offsets(pvs))
    return pages


def _page(pvs: Pvs, name: str, title: str, *rows: Widget) -> Page:
    return Page(name, title, WIDTH, _HEIGHT, column(pvs.header(title, home()), *rows))


def _strip(*widgets: Widget, height: int = LINE) -> Box:
    return column(row(*widgets, size=height), panel=True, size=height + 2 * PADDING)


def _optics(pvs: Pvs) -> list[Widget]:
    planes, plots = measured_planes(pvs), RingPlots(pvs)
    readings: list[Widget] = []
    for plane in planes:
        readings += pvs.captioned(f"Tune {plane.lower()}", f"OPTICS:TUNE_{plane}", 100)
        readings += pvs.captioned("Driven", f"OPTICS:DRIVEN_{plane}", 130)
    from_turns = pvs.ring.phase_source == "turns"
    rows = [_strip(*readings, Label(), *(pvs.shot_readings() if from_turns else ()))]
    if from_turns:
        rows.append(row(*(_spectrum(pvs, plane) for plane in planes)))
    charts = (_beta_beat, _advance_error, _coupling) if pvs.ring.model else (_advance, _coupling_ratio)
    return [*rows, *(row(*(make(plots, plane) for plane in planes)) for make in charts)]


def _spectrum(pvs: Pvs, plane: str) -> Box:
    heights = pvs.name(f"OPTICS:SPECTRUM_{plane}")
    spectrum = Trace(pvs.name(f"OPTICS:SPECTRUM_TUNE_{plane}"), heights, PLANES[plane])
    at, height = pvs.name(f"OPTICS:PEAK_TUNE_{plane}:PLOT"), pvs.name(f"OPTICS:PEAK_{plane}:PLOT")
    tune = Trace(at, height, Colour.TEXT, False, "diamond", 13)
    guards = (*shot_guards(pvs), Guard(heights, no_oscillation(pvs, plane)))
    title = f"Spectrum in {plane.lower()} ({pvs.spec(f'OPTICS:SPECTRUM_{plane}').units}) against tune"
    return chart(title, Plot((spectrum, tune), guards, logarithmic=True), ("◇ the tune", Colour.TEXT))


def _left_out(plots: RingPlots, plane: str) -> Trace:
    return plots.crosses(f"OPTICS:LEFT_OUT_{plane}:PLOT")


def _beta_beat(plots: RingPlots, plane: str) -> Box:
    plot = plots.optics_plot(
        plane,
        plots.points(f"OPTICS:BETA_BEAT_{plane}:PLOT", Colour.FAINT, line=False),
        plots.points(f"OPTICS:BETA_PHASE_BEAT_{plane}:PLOT", PLANES[plane]),
        _left_out(plots, plane),
        notice="The model has no β, or too few BPMs are usable",
    )
    legend = (("— from phase", PLANES[plane]), ("○ from amplitude", Colour.FAINT), _LEFT_OUT)
    return chart(f"β beat in {plane.lower()} (%) {plots.along}", plot, *legend)


def _advance_error(plots: RingPlots, plane: str) -> Box:
    excess = plots.points(f"OPTICS:ADVANCE_DIFF_{plane}:PLOT", PLANES[plane])
    plot = plots.optics_plot(plane, excess, _left_out(plots, plane))
    return chart(f"Advance in {plane.lower()} − model (rad)", plot, _LEFT_OUT)


def _coupling(plots: RingPlots, plane: str) -> Box:
    error = plots.line(f"OPTICS:CBAR_ERR_{plane}:PLOT", Colour.FAINT)
    coupling = plots.points(f"OPTICS:CBAR12_{plane}:PLOT", PLANES[plane])
    plot = plots.optics_plot(
        plane, error, coupling, _left_out(plots, plane), notice="No coupling is measured"
    )
    return chart(f"Coupling C12 of the {plane.lower()} mode", plot, ("— its error", Colour.FAINT), _LEFT_OUT)


def _advance(plots: RingPlots, plane: str) -> Box:
    advance = plots.points(f"OPTICS:ADVANCE_{plane}:PLOT", PLANES[plane])
    plot = plots.optics_plot(plane, advance, _left_out(plots, plane))
    return chart(f"Phase advance in {plane.lower()} (rad) {plots.along}", plot, _LEFT_OUT)


def _coupling_ratio(plots: RingPlots, plane: str) -> Box:
    ratio = plots.points(f"OPTICS:COUPLING_{plane}:PLOT", PLANES[plane])
    plot = plots.optics_plot(plane, ratio, _left_out(plots, plane), notice="No coupling is measured")
    title = f"Coupling: the other plane's amplitude over that in {plane.lower()}"
    return chart(title, plot, _LEFT_OUT)


def _trajectory(pvs: Pvs) -> list[Widget]:
    plots, unit = RingPlots(pvs), pvs.ring.file.unit
    crosses, shot = plots.crosses("TBT:ORBIT:UNUSABLE:PLOT"), (pvs.shot_guard(),)
    legend = ("× no beam, or unusable", Colour.UNUSABLE)
    rows: list[Widget] = [_strip(*pvs.turn_entry(), Label(), *pvs.shot_readings())]
    for plane, colour in PLANES.items():
        position = plots.points(f"TBT:ORBIT:{plane}:PLOT", colour)
        plot = plots.plot("No beam on this turn", position, crosses, after=shot)
        rows.append(chart(f"{plane.lower()} ({unit}) {plots.along}", plot, legend))
    share = plots.points("TBT:ORBIT:Q", Colour.OTHER)
    plot = plots.plot("No reference has been captured, or no beam on this turn", share, crosses, after=shot)
    return [*rows, chart("q over the reference's: it falls where the beam is lost", plot, legend)]


def _offsets(pvs: Pvs) -> list[Widget]:
    plots, unit = RingPlots(pvs), pvs.ring.file.unit
    rows: list[Widget] = []
    for title, stem, notice in (("Offset", "OFFSET", "No offsets"), ("Reference", "REF", "No reference")):
        charts = [
            chart(
                f"{title} in {plane.lower()} ({unit}) {plots.along}",
                plots.plot(notice, plots.points(f"ORBIT:{stem}:{plane}", colour)),
            )
            for plane, colour in PLANES.items()
        ]
        rows.append(row(*charts))
    if not pvs.ring.file.watch.gains:
        return rows
    change = plots.plot("The watch is off", plots.points("ORBIT:GAIN_CHANGE", Colour.OTHER))
    question = "Take the present state of every BPM as normal?\nEach change that was seen is forgotten."
    accept = pvs.put("Accept all as normal", "ACCEPT", "accept", question, size=220)
    hint = Label("A BPM's own page sets its offsets, and accepts its change alone.")
    title = "Change of one button's gain that would explain each BPM's residual; 0.01 is 1%"
    return [*rows, chart(title, change), _strip(hint, accept, height=BUTTON)]
