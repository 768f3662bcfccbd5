"""The rows of the optics."""

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.ioc.table.row import EACH_BPM, Needs, Row, number_pv, prefixed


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
        "cbar12": (number_pv(f"CBAR12_{upper}", f"Normalised coupling C12, {own} mode"), "model"),
        f"cbar{diagonal}": (number_pv(f"CBAR{diagonal}", f"Normalised coupling C{diagonal}"), "model"),
    }


def optics_rows() -> list[Row]:
    section, rows = "Optics", []
    for plane, upper in enumerate("XY"):
        for spec, needs in optics_specs(plane).values():
            rows += [
                Row(section, prefixed(EACH_BPM, spec), needs=needs),
                Row(section, prefixed("OPTICS:", spec), "bpms", needs),
            ]
        own = upper.lower()
        rows += [
            Row(
                section,
                number_pv(f"OPTICS:TUNE_{upper}", f"Fractional tune in {own}", "", 6),
                needs="optics",
                archive=True,
            ),
            Row(
                section,
                PvSpec(f"OPTICS:VALID_{upper}", f"1 where the {own} phase is usable", Kind.LONG),
                "bpms",
                "optics",
            ),
        ]
    return rows
