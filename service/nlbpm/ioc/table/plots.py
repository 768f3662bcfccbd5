"""The rows of the copies for plots."""

from dataclasses import replace

from nlbpm.ioc.table.optics import optics_rows
from nlbpm.ioc.table.orbit import POSITIONS, ring_rows
from nlbpm.ioc.table.row import EACH_BPM, Row, number_pv, prefixed
from nlbpm.ioc.table.turns import turn_rows

# What has a copy for plots: of the whole ring, and of each BPM.
PLOTTED = ("X", "Y", "Q", "RESIDUAL")
SPOTS = POSITIONS[7:]
WINDOW_TURNS = 64
# Of each BPM's record, with their descriptions and units.
TURN_VIEWS = {
    "ENVELOPE_TURN": ("Turn of each point of the envelopes", ""),
    "ENVELOPE_X": ("Largest x, a gap, and then smallest x", "mm"),
    "ENVELOPE_Y": ("Largest y, a gap, and then smallest y", "mm"),
    "ENVELOPE_Q": ("Largest q, a gap, and then smallest q", "counts"),
    "WINDOW_TURN": (f"{WINDOW_TURNS} turns from TBT:TURN on", ""),
    "WINDOW_X": ("x on those turns", "mm"),
    "WINDOW_Y": ("y on those turns", "mm"),
    "SPECTRUM_TUNE": ("Tune of each point of the spectra", ""),
    "SPECTRUM_X": ("Spectrum of x from TBT:TURN on", "mm"),
    "SPECTRUM_Y": ("Spectrum of y from TBT:TURN on", "mm"),
}


def plot_rows() -> list[Row]:
    copied = [f"ORBIT:{name}" for name in (*PLOTTED, "DIFF:X", "DIFF:Y")]
    copied += [f"OPTICS:{name}_{plane}" for name in ("ADVANCE", "ADVANCE_DIFF", "COUPLING") for plane in "XY"]
    copied += ["TBT:ORBIT:X", "TBT:ORBIT:Y"]
    rows = [row for row in (*ring_rows(), *turn_rows(), *optics_rows()) if row.spec.name in copied]
    for plane in "XY":
        spec = number_pv(f"OPTICS:MODEL_ADVANCE_{plane}", f"The model's advance in {plane.lower()}", "rad")
        rows.append(Row("", spec, "bpms", "model"))
        tune = number_pv(f"OPTICS:PEAK_TUNE_{plane}", f"The tune in {plane.lower()}, on its spectrum", "", 6)
        height = number_pv(
            f"OPTICS:PEAK_{plane}", f"Height of the {plane.lower()} spectrum at the tune", "mm", 6
        )
        rows += [Row("", tune, "twice", "optics"), Row("", height, "twice", "optics")]
    rows.append(Row("", number_pv("ORBIT:UNUSABLE", "0 at each unusable BPM, else NaN"), "bpms"))
    rows.append(
        Row("", number_pv("TBT:ORBIT:UNUSABLE", "0 at each gap in the trajectory, or NaN"), "bpms", "turns")
    )
    rows += [Row("", prefixed(EACH_BPM, spec), "twice") for spec in SPOTS]
    for name, meaning in (("BUTTONS", "The buttons"), ("TRUSTED", "Edge of the trusted region")):
        for plane in "XY":
            rows.append(
                Row("", number_pv(f"NAME:{name}_{plane}", f"{meaning}, {plane.lower()}", "mm", 2), "curve")
            )
    rows += [
        Row("", number_pv(f"NAME:TBT:{name}", *words), "curve", "turns") for name, words in TURN_VIEWS.items()
    ]
    return [
        replace(row, section="For plots", table=None, spec=replace(row.spec, name=f"{row.spec.name}:PLOT"))
        for row in rows
    ]
