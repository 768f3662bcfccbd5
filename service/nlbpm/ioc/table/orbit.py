"""The rows of the closed orbit: each BPM's, and the whole ring's."""

from dataclasses import replace

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.config.button_order import PAPER_LABELS
from nlbpm.ioc.table.puts import MODES, bpm_field, put_enable, put_offsets, put_reference
from nlbpm.ioc.table.row import EACH_BPM, Row, Size, choice_pv, count_pv, number_pv, prefixed, text_pv
from nlbpm.pipeline.followed import Role
from nlbpm.pipeline.status import InputFault, Status

# Named as the columns of pipeline.positions.Column.
POSITIONS = (
    number_pv("X", "Horizontal position", "mm"),
    number_pv("Y", "Vertical position", "mm"),
    number_pv("Q", "Fit's scale factor, not the skew term", "counts", 1),
    number_pv("CHI2", "Chi-square of the position fit", "", 2),
    number_pv("RESIDUAL", "Fit residual over the mean signal", "", 5),
    number_pv("X_ERR", "Standard error of X", "mm"),
    number_pv("Y_ERR", "Standard error of Y", "mm"),
    number_pv("LINEAR_X", "X by difference over sum", "mm"),
    number_pv("LINEAR_Y", "Y by difference over sum", "mm"),
    number_pv("NONLINEAR_X", "X by the fit, in either mode", "mm"),
    number_pv("NONLINEAR_Y", "Y by the fit, in either mode", "mm"),
)
RING_POSITIONS = POSITIONS[:7]
BUTTONS = (
    *(
        number_pv(f"S{number}", f"Corrected signal of button {label}", "counts", 1)
        for number, label in enumerate(PAPER_LABELS, 1)
    ),
    number_pv("SUM", "S1 + S2 + S3 + S4", "counts", 1),
    number_pv("SKEW", "(S1 - S2 - S3 + S4) / SUM", "", 5),
)
GAINS = tuple(
    number_pv(f"GAIN{number}", f"Gain in force of button {label}")
    for number, label in enumerate(PAPER_LABELS, 1)
)


def bpm_rows() -> list[Row]:
    section = "Each BPM"
    status = choice_pv("NAME:STATUS", "Position usable, or why not", *Status.__members__)
    return [
        *(Row(section, prefixed(EACH_BPM, spec), archive=spec in POSITIONS[:5]) for spec in POSITIONS),
        *(Row(section, prefixed(EACH_BPM, spec)) for spec in BUTTONS),
        Row(
            section,
            status,
            archive=True,
            guidance="Open this BPM's page: its STATUS and INPUT_FAULT name the cause.",
        ),
        Row(
            section,
            choice_pv("NAME:INPUT_FAULT", "What is wrong with its inputs", *InputFault.__members__),
        ),
        Row(
            section,
            choice_pv("NAME:ENABLE", "1 in use, 0 left out", "disabled", "enabled"),
            archive=True,
            put=put_enable,
            readback=lambda settings: settings.enabled,
            held=lambda settings: settings.held[Role.ENABLE],
        ),
        Row(
            section,
            choice_pv("NAME:MASK", "Button to leave out", "none", *PAPER_LABELS),
            archive=True,
            put=bpm_field("masked", (None, *PAPER_LABELS)),
            readback=lambda settings: settings.masked + 1,
        ),
        _offset_row(section, "NAME:OFFSET_X", "scalar", 0),
        _offset_row(section, "NAME:OFFSET_Y", "scalar", 1),
        Row(
            section,
            number_pv("NAME:GAINS", "Gains in force, in the paper's order"),
            "buttons",
            archive=True,
            readback=lambda settings: settings.gains,
        ),
        *(Row(section, prefixed(EACH_BPM, spec)) for spec in GAINS),
        Row(section, number_pv("NAME:OUTLINE:X", "Chamber wall, x", "mm", 2), "outline"),
        Row(section, number_pv("NAME:OUTLINE:Y", "Chamber wall, y", "mm", 2), "outline"),
    ]


def ring_rows() -> list[Row]:
    section = "The whole ring"
    usable = "Some BPMs are unusable, and feedback is blind there. `nlbpm status` lists them."
    return [
        *(Row(section, prefixed("ORBIT:", spec), "bpms", table="ORBIT") for spec in RING_POSITIONS),
        Row(section, number_pv("ORBIT:XY", "All x then all y, in one update", "mm"), "two_bpms"),
        Row(
            section,
            PvSpec("ORBIT:STATUS", "Each BPM's STATUS, as a number", Kind.LONG),
            "bpms",
            table="ORBIT",
        ),
        Row(
            section, PvSpec("ORBIT:VALID", "1 where the position is usable", Kind.LONG), "bpms", table="ORBIT"
        ),
        Row(section, PvSpec("ORBIT:INPUT_FAULT", "Each BPM's INPUT_FAULT, as a number", Kind.LONG), "bpms"),
        Row(section, number_pv("ORBIT:FRAME", "Count of published frames", "", 0), table="ORBIT"),
        Row(section, choice_pv("ORBIT:MODE", "Mode that made the published orbit", *MODES), table="ORBIT"),
        Row(section, count_pv("ORBIT:USABLE", "Number of usable BPMs"), archive=True, guidance=usable),
        Row(section, number_pv("ORBIT:RMS_X", "Rms of x over the usable BPMs", "mm"), archive=True),
        Row(section, number_pv("ORBIT:RMS_Y", "Rms of y over the usable BPMs", "mm"), archive=True),
        _offset_row(section, "ORBIT:OFFSET:X", "bpms", 0),
        _offset_row(section, "ORBIT:OFFSET:Y", "bpms", 1),
        _reference_row(section, 0),
        _reference_row(section, 1),
        Row(section, number_pv("ORBIT:DIFF:X", "Orbit minus the reference, x", "mm"), "bpms", table="ORBIT"),
        Row(section, number_pv("ORBIT:DIFF:Y", "Orbit minus the reference, y", "mm"), "bpms", table="ORBIT"),
        Row(section, text_pv("NAMES", "The BPMs' names, in beam order"), "bpms"),
        Row(section, number_pv("S", "The BPMs' places along the ring", "m", 3), "bpms"),
    ]


def _offset_row(section: str, name: str, size: Size, plane: int) -> Row:
    spec = number_pv(name, f"Offset in force, {'xy'[plane]}", "mm")
    return Row(
        section,
        replace(spec, only_changes=True),
        size,
        archive=True,
        put=put_offsets(plane),
        readback=lambda settings: settings.offsets[plane],
        is_followed=lambda bpm: bpm.followed_offsets is not None,
        held=lambda settings: settings.held[plane],
    )


def _reference_row(section: str, plane: int) -> Row:
    return Row(
        section,
        number_pv(f"ORBIT:REF:{'XY'[plane]}", f"Reference orbit, {'xy'[plane]}; NaN for none", "mm"),
        "bpms",
        archive=True,
        put=put_reference(plane),
        readback=lambda settings: settings.reference[plane],
    )
