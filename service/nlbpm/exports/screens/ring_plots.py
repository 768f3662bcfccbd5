"""Plots of one value for each BPM, along the ring."""

from nlbpm.exports.screens.parts import Pvs
from nlbpm.exports.screens.widgets import Box, Colour, Guard, Label, Plot, Trace, column

PLANES = {"X": Colour.X, "Y": Colour.Y}
_MOST_MARKERS = 300


class RingPlots:
    def __init__(self, pvs: Pvs) -> None:
        self._pvs = pvs
        places = [bpm.s for bpm in pvs.ring.bpms]
        margin = 0.01 * (max(places) - min(places)) or 1.0
        self._span = (min(places) - margin, max(places) + margin)
        self._marker_size = 4 if len(places) <= _MOST_MARKERS else 2
        self.along = "against BPM index" if pvs.ring.file.bpms[0].s is None else "against s (m)"

    def points(self, key: str, colour: Colour, line: bool = True) -> Trace:
        # Without its marker, a usable BPM between two unusable ones would not be drawn at all.
        return Trace(self._pvs.name("S"), self._pvs.name(key), colour, line, "circle", self._marker_size)

    def line(self, key: str, colour: Colour) -> Trace:
        return Trace(self._pvs.name("S"), self._pvs.name(key), colour)

    def crosses(self, key: str) -> Trace:
        return Trace(self._pvs.name("S"), self._pvs.name(key), Colour.UNUSABLE, False, "cross", 13)

    def plot(self, notice: str, *traces: Trace, after: tuple[Guard, ...] = ()) -> Plot:
        """`notice` stands in its place while the first measured trace is INVALID, unless one of `after` does."""
        measured = next(each for each in traces if each.marker == "circle")
        return Plot(traces, (*after, Guard(measured.y, notice)), self._span)

    def optics_plot(self, plane: str, *traces: Trace, notice: str = "") -> Plot:
        pvs = self._pvs
        tune = Guard(pvs.name(f"OPTICS:TUNE_{plane}"), no_oscillation(pvs, plane))
        return self.plot(notice or "Too few usable BPMs", *traces, after=(*shot_guards(pvs), tune))


def measured_planes(pvs: Pvs) -> list[str]:
    return [plane for plane in PLANES if any(plane in pvs.planes(bpm) for bpm in pvs.ring.bpms)]


def shot_guards(pvs: Pvs) -> tuple[Guard, ...]:
    """An optics plot is empty for want of a shot before it is for want of an oscillation."""
    if pvs.ring.phase_source != "turns":
        return ()
    return (pvs.shot_guard(),)


def no_oscillation(pvs: Pvs, plane: str) -> str:
    if pvs.ring.phase_source == "lockin":
        return f"No oscillation in {plane.lower()}, or no fresh reading"
    return f"No oscillation in {plane.lower()}"


def one_bpm_notice() -> Box:
    """Clients take the vectors of a ring of one for scalars, which PyDM cannot plot."""
    return column(Label("One BPM makes no orbit: open its page below.", align="center"), panel=True)
