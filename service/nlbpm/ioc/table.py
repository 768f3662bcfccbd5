"""The one table of PVs. The server, the manual and every export are made from it."""

from dataclasses import dataclass, replace
from typing import Literal

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.config.button_order import PAPER_LABELS
from nlbpm.config.state import LONGEST_AVERAGE
from nlbpm.pipeline.status import ClockFault, InputFault, RecordFault, Status

EACH_BPM = "NAME:"
MODES = ("linear", "nonlinear")
MESSAGE_LENGTH = 1024
OUTLINE_POINTS = 256
Needs = Literal["always", "turns", "optics", "model"]
Size = Literal["scalar", "bpms", "two_bpms", "turns", "buttons", "outline", "text", "twice"]


@dataclass(frozen=True)
class Row:
    """One line of the table. A name that starts with `NAME:` stands for a PV of every BPM."""

    section: str
    spec: PvSpec
    size: Size = "scalar"
    needs: Needs = "always"
    archive: bool = False  # worth an archiver's disk
    guidance: str = ""  # what to do when it alarms; only such PVs go to the alarm server


def _number(name: str, description: str, units: str = "", precision: int = 4) -> PvSpec:
    return PvSpec(name, description, units=units, precision=precision)


def _count(name: str, description: str) -> PvSpec:
    return PvSpec(name, description, Kind.LONG, only_changes=True)


def _choice(name: str, description: str, *states: str, writable: bool = False) -> PvSpec:
    return PvSpec(name, description, Kind.ENUM, states=states, writable=writable, only_changes=True)


def _text(name: str, description: str, kind: Kind = Kind.STRING) -> PvSpec:
    return PvSpec(name, description, kind)


def _named(prefix: str, spec: PvSpec) -> PvSpec:
    return replace(spec, name=prefix + spec.name)


# Named as the columns of pipeline.positions.Column.
POSITIONS = (
    _number("X", "Horizontal position", "mm"),
    _number("Y", "Vertical position", "mm"),
    _number("Q", "Fit's scale factor, not the skew term", "counts", 1),
    _number("CHI2", "Chi-square of the position fit", "", 2),
    _number("RESIDUAL", "Fit residual over the mean signal", "", 5),
    _number("X_ERR", "Standard error of X", "mm"),
    _number("Y_ERR", "Standard error of Y", "mm"),
    _number("LINEAR_X", "X by difference over sum", "mm"),
    _number("LINEAR_Y", "Y by difference over sum", "mm"),
    _number("NONLINEAR_X", "X by the fit, in either mode", "mm"),
    _number("NONLINEAR_Y", "Y by the fit, in either mode", "mm"),
)
RING_POSITIONS = POSITIONS[:7]
BUTTONS = tuple(
    _number(f"S{number}", f"Corrected signal of button {label}", "counts", 1)
    for number, label in enumerate(PAPER_LABELS, 1)
)
GAINS = tuple(
    _number(f"GAIN{number}", f"Gain in force of button {label}")
    for number, label in enumerate(PAPER_LABELS, 1)
)
# What has a copy for plots: of the whole ring, and of each BPM.
PLOTTED = ("X", "Y", "Q", "RESIDUAL")
SPOTS = POSITIONS[7:]


def optics_specs(plane: int) -> dict[str, tuple[PvSpec, Needs]]:
    """One betatron mode's PVs, by the field of `PlaneOptics` that each serves."""
    upper, own, other = ("X", "x", "y") if plane == 0 else ("Y", "y", "x")
    diagonal = ("22", "11")[plane]
    return {
        "phase": (_number(f"PHASE_{upper}", f"Betatron phase in {own}", "rad"), "optics"),
        "phase_err": (
            _number(f"PHASE_ERR_{upper}", f"Standard error of the {own} phase", "rad", 5),
            "optics",
        ),
        "amplitude": (_number(f"AMP_{upper}", f"Oscillation amplitude in {own}", "mm"), "optics"),
        "advance": (
            _number(f"ADVANCE_{upper}", f"Advance in {own} from the valid BPM before", "rad"),
            "optics",
        ),
        "chi2": (_number(f"PHASE_CHI2_{upper}", f"Chi-square of the {own} phase fit", "", 2), "optics"),
        "coupling_ratio": (
            _number(f"COUPLING_{upper}", f"Amplitude {other} over {own}, in the {own} mode"),
            "optics",
        ),
        "coupling_phase": (
            _number(f"COUPLING_PHASE_{upper}", f"Phase {other} minus {own}, in the {own} mode", "rad"),
            "optics",
        ),
        "advance_error": (
            _number(f"ADVANCE_DIFF_{upper}", f"Advance in {own} minus the model's", "rad"),
            "model",
        ),
        "beta": (_number(f"BETA_{upper}", f"Beta in {own} from amplitude", "m", 3), "model"),
        "cbar12": (_number(f"CBAR12_{upper}", f"Normalised coupling C12, {own} mode"), "model"),
        f"cbar{diagonal}": (_number(f"CBAR{diagonal}", f"Normalised coupling C{diagonal}"), "model"),
    }


def _bpm_rows() -> list[Row]:
    section = "Each BPM"
    status = _choice("NAME:STATUS", "Position usable, or why not", *Status.__members__)
    return [
        *(Row(section, _named(EACH_BPM, spec), archive=spec in POSITIONS[:5]) for spec in POSITIONS),
        *(Row(section, _named(EACH_BPM, spec)) for spec in BUTTONS),
        Row(
            section,
            status,
            archive=True,
            guidance="Open this BPM's page: its STATUS and INPUT_FAULT name the cause.",
        ),
        Row(
            section, _choice("NAME:INPUT_FAULT", "Why it is missing from the frames", *InputFault.__members__)
        ),
        Row(
            section,
            _choice("NAME:ENABLE", "1 in use, 0 left out", "disabled", "enabled", writable=True),
            archive=True,
        ),
        Row(
            section,
            _choice("NAME:MASK", "Button to leave out", "none", *PAPER_LABELS, writable=True),
            archive=True,
        ),
        Row(section, _number("NAME:GAINS", "Gains in force, in the paper's order"), "buttons", archive=True),
        *(Row(section, _named(EACH_BPM, spec)) for spec in GAINS),
        Row(section, _number("NAME:OUTLINE:X", "Chamber wall, x", "mm", 2), "outline"),
        Row(section, _number("NAME:OUTLINE:Y", "Chamber wall, y", "mm", 2), "outline"),
    ]


def _ring_rows() -> list[Row]:
    section = "The whole ring"
    usable = "Some BPMs are unusable, and feedback is blind there. `nlbpm status` lists them."
    return [
        *(Row(section, _named("ORBIT:", spec), "bpms") for spec in RING_POSITIONS),
        Row(section, _number("ORBIT:XY", "All x then all y, in one update", "mm"), "two_bpms"),
        Row(section, PvSpec("ORBIT:STATUS", "Each BPM's STATUS, as a number", Kind.LONG), "bpms"),
        Row(section, PvSpec("ORBIT:VALID", "1 where the position is usable", Kind.LONG), "bpms"),
        Row(section, PvSpec("ORBIT:INPUT_FAULT", "Each BPM's INPUT_FAULT, as a number", Kind.LONG), "bpms"),
        Row(section, _number("ORBIT:FRAME", "Count of published frames", "", 0)),
        Row(section, _choice("ORBIT:MODE", "Mode that made the published orbit", *MODES)),
        Row(section, _count("ORBIT:USABLE", "Number of usable BPMs"), archive=True, guidance=usable),
        Row(section, _number("ORBIT:RMS_X", "Rms of x over the usable BPMs", "mm"), archive=True),
        Row(section, _number("ORBIT:RMS_Y", "Rms of y over the usable BPMs", "mm"), archive=True),
        Row(section, _number("ORBIT:REF:X", "Reference orbit, x", "mm"), "bpms", archive=True),
        Row(section, _number("ORBIT:REF:Y", "Reference orbit, y", "mm"), "bpms", archive=True),
        Row(section, _number("ORBIT:DIFF:X", "Orbit minus the reference, x", "mm"), "bpms"),
        Row(section, _number("ORBIT:DIFF:Y", "Orbit minus the reference, y", "mm"), "bpms"),
        Row(section, _text("NAMES", "The BPMs' names, in beam order"), "bpms"),
        Row(section, _number("S", "The BPMs' places along the ring", "m", 3), "bpms"),
    ]


def _control_rows() -> list[Row]:
    section = "Controls"
    average = replace(
        _count("AVERAGE", "Frames for each published value"), writable=True, limits=(1, LONGEST_AVERAGE)
    )
    gains = "The gains file was refused and the old gains are in force. GAINS_MESSAGE says why."
    state = "Settings are not being saved, or were not all restored. STATE_MESSAGE says why."
    return [
        Row(section, _choice("MODE", "Difference over sum, or the fit", *MODES, writable=True), archive=True),
        Row(section, average, archive=True),
        Row(
            section, _choice("RELOAD", "Put 1 to read the gains file again", "idle", "reload", writable=True)
        ),
        Row(
            section,
            _choice(
                "ORBIT:REF:CAPTURE", "Put 1 to take the orbit as reference", "idle", "capture", writable=True
            ),
        ),
        Row(
            section,
            _choice("GAINS_FAULT", "The last RELOAD failed", "ok", "fault"),
            archive=True,
            guidance=gains,
        ),
        Row(section, _text("GAINS_MESSAGE", "What the last RELOAD did", Kind.CHAR), "text"),
        Row(
            section,
            _choice("STATE_FAULT", "Trouble with the state file", "ok", "fault"),
            archive=True,
            guidance=state,
        ),
        Row(section, _text("STATE_MESSAGE", "How the state file stands", Kind.CHAR), "text"),
    ]


def _turn_rows() -> list[Row]:
    section = "Turn by turn"
    scalars = (
        _choice("NAME:TBT:STATUS", "Record usable, or why not", *Status.__members__),
        _choice("NAME:TBT:FAULT", "What is wrong with the record", *RecordFault.__members__),
        _count("NAME:TBT:USABLE", "Number of usable turns"),
        _number("RECORDS", "Count of processed acquisitions", "", 0),
        _count("RECORDS_DROPPED", "Acquisitions given up for newer ones"),
    )
    waveforms = (replace(_named("NAME:TBT:", spec), bulk=True) for spec in POSITIONS[:4])
    return [
        *(Row(section, spec, "turns", "turns") for spec in waveforms),
        *(Row(section, spec, needs="turns") for spec in scalars),
    ]


def _optics_rows() -> list[Row]:
    section, rows = "Optics", []
    for plane, upper in enumerate("XY"):
        for spec, needs in optics_specs(plane).values():
            rows += [
                Row(section, _named(EACH_BPM, spec), needs=needs),
                Row(section, _named("OPTICS:", spec), "bpms", needs),
            ]
        own = upper.lower()
        rows += [
            Row(
                section,
                _number(f"OPTICS:TUNE_{upper}", f"Fractional tune in {own}", "", 6),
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


def _plot_rows() -> list[Row]:
    copied = [f"ORBIT:{name}" for name in (*PLOTTED, "DIFF:X", "DIFF:Y")]
    copied += [f"OPTICS:{name}_{plane}" for name in ("ADVANCE", "ADVANCE_DIFF") for plane in "XY"]
    rows = [row for row in (*_ring_rows(), *_optics_rows()) if row.spec.name in copied]
    for plane in "XY":
        spec = _number(f"OPTICS:MODEL_ADVANCE_{plane}", f"The model's advance in {plane.lower()}", "rad")
        rows.append(Row("", spec, "bpms", "model"))
    rows.append(Row("", _number("ORBIT:UNUSABLE", "0 at each unusable BPM, else NaN"), "bpms"))
    rows += [Row("", _named(EACH_BPM, spec), "twice") for spec in SPOTS]
    return [
        replace(row, section="For plots", spec=replace(row.spec, name=f"{row.spec.name}:PLOT"))
        for row in rows
    ]


def _health_rows() -> list[Row]:
    clock = "The upstream clocks are wrong, so timestamps are stand-ins. Positions are right."
    archived = (
        _number("FRAME_RATE", "Input frames a second", "Hz", 1),
        _number("LATENCY", "Median, first input to last output", "s", 6),
        _number("LATENCY_MAX", "Longest latency in the last second", "s", 6),
        _count("FRAMES_DROPPED", "Frames given up for newer ones"),
        _count("INPUTS_MISSING", "Input PVs that are not connected"),
        _number("IOC_CPU_LOAD", "Share of all CPUs used by this IOC", "%", 1),
        _number("MEM_USED", "Resident memory of this IOC", "byte", 0),
        _count("CA_CLNT_CNT", "Channel Access clients"),
    )
    others = (
        _number("HEARTBEAT", "Rises by one each second", "", 0),
        _text("UPTIME", "Time since the IOC started"),
        _text("STARTTOD", "When the IOC started"),
        _text("TOD", "The host's time of day"),
        _text("HOSTNAME", "The host's name"),
        _text("KERNEL_VERS", "The host's kernel"),
        _text("EPICS_VERS", "What serves the PVs"),
        _text("VERSION", "Version of nlbpm"),
        _text("ENGINEER", "The ENGINEER environment variable"),
        _text("LOCATION", "The LOCATION environment variable"),
        _count("PROCESS_ID", "Process id"),
        _count("PARENT_ID", "Process id of the parent"),
        _count("RECORD_CNT", "Number of PVs served"),
        _count("CA_CONN_CNT", "Channels open to clients"),
        _count("CPU_CNT", "Number of CPUs"),
        _number("SYS_CPU_LOAD", "Share of all CPUs used by the host", "%", 1),
        _number("MEM_FREE", "Memory that the host has available", "byte", 0),
        _number("MEM_MAX", "Memory that the host has", "byte", 0),
        _count("FD_CNT", "Open file descriptors"),
        _count("FD_MAX", "Limit on file descriptors"),
        _count("FD_FREE", "File descriptors left"),
    )
    return [
        Row(
            "Health",
            _choice("CLOCK_FAULT", "Why timestamps are stand-ins", *ClockFault.__members__),
            archive=True,
            guidance=clock,
        ),
        *(Row("Health", spec, archive=spec in archived) for spec in (*archived, *others)),
        Row("Health", _text("APP_DIR", "Folder of the ring file", Kind.CHAR), "text"),
        Row("Health", _text("ST_SCRIPT", "Path of the ring file", Kind.CHAR), "text"),
    ]


ROWS = (
    *_bpm_rows(),
    *_ring_rows(),
    *_control_rows(),
    *_turn_rows(),
    *_optics_rows(),
    *_plot_rows(),
    *_health_rows(),
)
