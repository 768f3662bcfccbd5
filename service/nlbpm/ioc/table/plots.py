"""The rows of the copies for plots."""

from dataclasses import replace

from nlbpm.ioc.table.optics import optics_rows
from nlbpm.ioc.table.orbit import POSITIONS, ring_rows
from nlbpm.ioc.table.row import EACH_BPM, Row, number_pv, prefixed

# What has a copy for plots: of the whole ring, and of each BPM.
PLOTTED = ("X", "Y", "Q", "RESIDUAL")
SPOTS = POSITIONS[7:]


def plot_rows() -> list[Row]:
    copied = [f"ORBIT:{name}" for name in (*PLOTTED, "DIFF:X", "DIFF:Y")]
    copied += [f"OPTICS:{name}_{plane}" for name in ("ADVANCE", "ADVANCE_DIFF") for plane in "XY"]
    rows = [row for row in (*ring_rows(), *optics_rows()) if row.spec.name in copied]
    for plane in "XY":
        spec = number_pv(f"OPTICS:MODEL_ADVANCE_{plane}", f"The model's advance in {plane.lower()}", "rad")
        rows.append(Row("", spec, "bpms", "model"))
    rows.append(Row("", number_pv("ORBIT:UNUSABLE", "0 at each unusable BPM, else NaN"), "bpms"))
    rows += [Row("", prefixed(EACH_BPM, spec), "twice") for spec in SPOTS]
    return [
        replace(row, section="For plots", spec=replace(row.spec, name=f"{row.spec.name}:PLOT"))
        for row in rows
    ]
