"""The rows of the optics."""

from nlbpm.beam.optics.values import Driven, OpticsFault
from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.ioc.table.row import EACH_BPM, Needs, Row, choice_pv, number_pv, prefixed

_SECTION = "Optics"


def optics_specs(plane: int) -> dict[str, tuple[PvSpec, Needs]]:
    """One betatron mode's PVs, by the field of `PlaneOptics` that each serves."""
    upper, own, other = ("X", "x", "y") if plane == 0 else ("Y", "y", "x")
    diagonal = ("22", "11")[plane]
    return {
        "phase": (number_pv(f"PHASE_{upper}", f"Betatron phase in {own}", "rad"), "optics"),
        "phase_err": (
            number_pv(f"PHASE_ERR_{upper}", f"Standard error of the {own} phase", "rad", 5),
            "optics",
        ),
        "amplitude": (number_pv(f"AMP_{upper}", f"Oscillation amplitude in {own}", "mm"), "optics"),
        "advance": (
            number_pv(f"ADVANCE_{upper}", f"Advance in {own} from the valid BPM before", "rad"),
            "optics",
        ),
        "chi2": (number_pv(f"PHASE_CHI2_{upper}", f"Chi-square of the {own} phase fit", "", 2), "optics"),
        "coupling_ratio": (
            number_pv(f"COUPLING_{upper}", f"Amplitude {other} over {own}, in the {own} mode"),
            "optics",
        ),
        "coupling_phase": (
            number_pv(f"COUPLING_PHASE_{upper}", f"Phase {other} minus {own}, in the {own} mode", "rad"),
            "optics",
        ),
        "advance_error": (
            number_pv(f"ADVANCE_DIFF_{upper}", f"Advance in {own} minus the model's", "rad"),
            "model",
        ),
        "beta": (number_pv(f"BETA_{upper}", f"Beta in {own} from amplitude", "m", 3), "model"),
        "beta_phase": (number_pv(f"BETA_PHASE_{upper}", f"Beta in {own} from phase", "m", 3), "model"),
        "beta_phase_err": (
            number_pv(f"BETA_PHASE_ERR_{upper}", f"Standard error of {own} beta from phase", "m", 3),
            "model",
        ),
        "cbar12": (number_pv(f"CBAR12_{upper}", f"Normalised coupling C12, {own} mode"), "model"),
        f"cbar{diagonal}": (number_pv(f"CBAR{diagonal}", f"Normalised coupling C{diagonal}"), "model"),
        "cbar_err": (number_pv(f"CBAR_ERR_{upper}", f"Standard error of the {own} mode's C"), "model"),
    }


def optics_rows() -> list[Row]:
    fault = choice_pv("NAME:OPTICS_FAULT", "Why the phase is not used", *OpticsFault.__members__)
    faults = PvSpec("OPTICS:FAULT", "Each BPM's OPTICS_FAULT", Kind.LONG)
    return [
        *_mode_rows(0),
        *_mode_rows(1),
        Row(_SECTION, fault, needs="optics"),
        Row(_SECTION, faults, "bpms", "optics"),
        *_plot_rows("x"),
        *_plot_rows("y"),
    ]


def _mode_rows(plane: int) -> list[Row]:
    upper, own = "XY"[plane], "xy"[plane]
    rows = []
    for spec, needs in optics_specs(plane).values():
        rows.append(Row(_SECTION, prefixed(EACH_BPM, spec), needs=needs))
        rows.append(Row(_SECTION, prefixed("OPTICS:", spec), "bpms", needs, table="OPTICS"))
    tune = number_pv(f"OPTICS:TUNE_{upper}", f"Fractional tune in {own}", "", 6)
    valid = PvSpec(f"OPTICS:VALID_{upper}", f"1 where the {own} phase is usable", Kind.LONG)
    faults = PvSpec(f"OPTICS:FAULT_{upper}", f"Each BPM's OPTICS_FAULT in {own} alone", Kind.LONG)
    driven = choice_pv(f"OPTICS:DRIVEN_{upper}", f"Whether the {own} motion is driven", *Driven.__members__)
    spectrum = number_pv(f"OPTICS:SPECTRUM_{upper}", f"Spectrum in {own} at a typical BPM", "mm", 6)
    axis = number_pv(f"OPTICS:SPECTRUM_TUNE_{upper}", f"Tune of each point of the {own} spectrum", "", 6)
    return [
        *rows,
        Row(_SECTION, tune, needs="optics", archive=True, table="OPTICS"),
        Row(_SECTION, valid, "bpms", "optics", table="OPTICS"),
        Row(_SECTION, faults, "bpms", "optics", table="OPTICS"),
        Row(_SECTION, driven, needs="optics"),
        Row(_SECTION, spectrum, "curve", "optics"),
        Row(_SECTION, axis, "curve", "optics"),
    ]


def _plot_rows(own: str) -> list[Row]:
    plots: list[tuple[str, str, str, Needs]] = [
        ("LEFT_OUT", f"0 where the {own} phase is unusable, or NaN", "", "optics"),
        ("MODEL_BETA", f"The model's beta in {own}", "m", "model"),
        ("BETA_BEAT", f"Beta beat in {own} from amplitude", "%", "model"),
        ("BETA_PHASE_BEAT", f"Beta beat in {own} from phase", "%", "model"),
        ("BETA_PHASE_BEAT_ERR", f"Error of the {own} beta beat from phase", "%", "model"),
        ("CBAR12", f"Normalised coupling C12, {own} mode", "", "model"),
        ("CBAR_ERR", f"Standard error of the {own} mode's C", "", "model"),
    ]
    return [
        Row("For plots", number_pv(f"OPTICS:{name}_{own.upper()}:PLOT", meaning, unit), "bpms", needs)
        for name, meaning, unit, needs in plots
    ]
