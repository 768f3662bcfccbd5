"""docs/reference/pvs.md: the table of PVs, and what it takes to read it."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import groupby

from nlbpm.beam.optics.values import OpticsFault
from nlbpm.ca.fields import record_type
from nlbpm.ca.protocol import Alarm, Kind, Severity
from nlbpm.exports.archiver import sampling_method
from nlbpm.ioc.outputs import ALARM_STATUS, SEVERITY, STATUS_SEVERITY
from nlbpm.ioc.table import ROWS
from nlbpm.ioc.table.row import CURVE_POINTS, MESSAGE_LENGTH, OUTLINE_POINTS, Row
from nlbpm.pipeline.status import ClockFault, InputFault, RecordFault, Status

_LENGTHS = {
    "scalar": "",
    "bpms": "[n]",
    "two_bpms": "[2n]",
    "turns": "[≤max_turns]",
    "buttons": "[4]",
    "twice": "[2]",
    "curve": f"[≤{CURVE_POINTS}]",
    "outline": f"[≤{OUTLINE_POINTS}]",
    "text": f"[{MESSAGE_LENGTH}]",
}
_MEANINGS: dict[type[IntEnum], dict[str, str]] = {
    Status: {
        "OK": "usable",
        "POOR_FIT": "usable, but `RESIDUAL` is over `limits.poor_residual`, or `GAIN_CHANGE` over `watch.minor`",
        "THREE_BUTTONS": "usable, with one button masked",
        "NO_BEAM": "the corrected signals add up to no more than `limits.min_sum`",
        "OUT_OF_RANGE": "the fit is outside the region where the map can be trusted",
        "SATURATED": "a raw signal has reached `limits.saturation`",
        "BAD_SIGNAL": "a signal is INVALID, no number or dead; `RESIDUAL` is over `limits.max_residual`; "
        "or `GAIN_CHANGE` is over `watch.invalid`",
        "STALE": "connected, but missing from the frames or frozen; `INPUT_FAULT` says why",
        "DISCONNECTED": "an input PV is not connected",
        "DISABLED": "`ENABLE` is 0",
        "NO_SETTING": "a PV of `inputs.offsets` or `inputs.enable` has given no value yet",
    },
    InputFault: {
        "NONE": "nothing is wrong with its inputs",
        "NO_DATA": "no updates come",
        "LATE": "its updates come after their frame's deadline, or too old",
        "INCOMPLETE": "only some of its four inputs come for a frame",
        "UPSTREAM_INVALID": "an input is INVALID",
        "STAMP_ZERO": "its timestamps were never set",
        "STAMP_REPEATED": "its timestamp stands still",
        "STAMP_BEHIND": "its timestamps are behind those of the other BPMs",
        "STAMP_AHEAD": "its timestamps are ahead of those of the other BPMs",
        "SETTING_HELD": "a followed PV is away or INVALID, and its last value is in force",
        "NOT_TURNS": "`turns_when` does not say that its waveforms are turns",
        "REPEATED": "its readings repeat more often than their `noise` allows",
        "GAIN_CHANGED": "a button's gain has changed; see `GAIN_CHANGE`",
    },
    RecordFault: {
        "NONE": "nothing is wrong with the record",
        "MISSED_TRIGGER": "it sent no record for this shot",
        "EMPTY": "a waveform has no turns",
        "UNEQUAL_LENGTHS": "its four waveforms differ in length",
        "BEAM_LOST": "the beam is gone before the record ends",
        "BAD_TURNS": "some turns are unusable, and are NaN",
        "NOT_TURNS": "`turns_when` does not say that its waveforms are turns",
        "TOO_LONG": "it has more turns than `max_turns`, and only the first are served",
        "REPEATED": "it is the same as the two before it",
        "GAIN_CHANGED": "a button's gain had changed when it was measured",
    },
    OpticsFault: {
        "NONE": "its phase is used, in each plane that has a tune",
        "NO_TUNE": "the ring as a whole has no line within `optics.tune_window`",
        "NO_DATA": "it is unusable, or has under 32 usable turns",
        "NO_LINE": "the ring's line is not clear of this BPM's noise",
        "NOISY": "it is many times noisier than the other BPMs",
        "UNLIKE_RING": "its motion is not the ring's: it dropped a turn, froze, or has a spur near the tune",
        "WRONG_SCALE": "its amplitude is far from anything that the optics could explain",
        "OUT_OF_STEP": "it is whole turns ahead of its neighbours, or behind; see `turn_offset`",
        "REVERSED": "this plane has the wrong sign; see `button_order`",
        "NO_FREE_OPTICS": "`optics.exciter` is set, but a tune or the BPM's side of the exciter is not known",
    },
    ClockFault: {
        "NONE": "the published timestamps are the upstream ones",
        "STAMP_ZERO": "the upstream timestamps were never set",
        "STAMP_BEHIND": "they stand still or have gone back",
        "STAMP_AHEAD": "they have jumped ahead",
    },
}

_OPENING = """\
<!-- Generated from service/nlbpm/ioc/table/ by: nlbpm export pv-page -o docs/reference/pvs.md -->
# Process variables

Every name follows the ring file's `prefix`, and `NAME` stands for a BPM's name: `RING:12W:X`.
`nlbpm export pvs ring.yaml` lists those of one ring.

- **`Q` is not the skew term** A−B+C−D that many sites call Q. It is the fit's scale factor q, in
  Sᵢ = q·φᵢ(x, y), and is proportional to the beam current. [physics.md](physics.md) defines every quantity.
- A vector has one element for each of the n BPMs, in the order of `NAMES`. Buttons are in the paper's order.
- Positions, offsets and references are in the ring file's `unit`, which is mm in the tables. The optics stay in mm.
- Measurements carry the upstream timestamp, and are posted with every cycle, even if the value repeats.
- An unusable value is NaN, unless the ring file's `invalid_value` is `zero` or `hold`. The copies
  [for plots](#for-plots) always have NaN. Feedback must read `ORBIT:VALID`: see
  [feedback.md](../how-to/feedback.md).
- *Needs* is what the ring must have for the PV to exist: `turns` inputs; `optics` with `turns` or `lockin`
  inputs; or a `model` as well. *Exports* is how the [archiver's list](../how-to/displays.md#archiver) samples it, and
  whether it is in the [alarm tree](../how-to/displays.md#alarms).
- All are served over Channel Access. [deployment.md](../how-to/deployment.md#pvaccess) has the two PVAccess tables.
"""
_NOTES = {
    "Controls": "`NAME:ENABLE`, `NAME:MASK`, the offsets, `ORBIT:REF:X` and `:Y`, and `TBT:TURN` take puts too. "
    "Settings are kept across restarts. A BPM that is unusable at a capture has no reference until the next.",
    "For plots": "Copies for screens, made five times a second at most. They have NaN at every unusable BPM "
    "whatever `invalid_value` says, since a plot cannot see the alarm of one element. They skip frames, so "
    "they are not for feedback. A BPM's positions hold their value twice, since PyDM plots only arrays.",
    "Health": "Those from `IOC_CPU_LOAD` on, except `VERSION`, have the names that iocStats gives them.",
}
_ALARMS = """\
## Alarms

Alarms follow from a BPM's [status](#status) and not from limits on the value.

| PV | MINOR | MAJOR | INVALID |
|---|---|---|---|
| a BPM's measurements | its status is `POOR_FIT` or `THREE_BUTTONS`, or a followed setting is held | | it is unusable |
| a BPM's optics | the same | | it is unusable, or sees no oscillation |
| `NAME:S1` to `S4`, `SUM`, `SKEW` | | | no signal came; they stay readable when only the fit fails |
| `NAME:STATUS`, `NAME:TBT:STATUS` | poor fit, three buttons, or disabled | any other fault | |
| vectors of measurements, `ORBIT:RMS_X`, `RMS_Y` | an enabled BPM is unusable | | no BPM is usable |
| `ORBIT:USABLE` | an enabled BPM is unusable | no BPM is usable | |
| `ORBIT:REF:X`, `:Y` | | | there is none |
| offsets, `NAME:ENABLE` | the followed PV is away | | it has given no offset yet |
| `GAIN_CHANGE`, `NAME:CHANGED_BUTTON` | over `watch.minor` | over `watch.invalid` | gains are not watched |
| `INPUTS_DUPLICATED` | | not 0 | |
| `GAINS_FAULT`, `STATE_FAULT` and their messages | | fault | |
| `CLOCK_FAULT`, `INPUTS_MISSING` | not 0 | | |
| `LATENCY`, `LATENCY_MAX` | | | no frames come |

`ORBIT:VALID` and `ORBIT:STATUS` never alarm: they are right about a bad BPM. [faults.md](faults.md) has the remedies.
"""
_FIELDS = """\
## Fields

Each PV answers as the record type in the tables, so that archivers, alarm servers and screens find what they ask
for. Only `VAL` and `PROC` can be written; a put to `PROC` carries out a command, or sets any other control to its value
again. A text field with `$` added, such as `.NAME$`, comes whole, as characters.

| PV | Fields |
|---|---|
| all | `VAL` `SEVR` `STAT` `NAME` `DESC` `RTYP` `SCAN` `EGU` `PREC` `LOPR` `HOPR` `MDEL` `ADEL` |
| all | `DTYP` `DISP` `PROC` `UDF` `ACKS` `ACKT` |
| all, as 0 and NO_ALARM | `HIHI` `HIGH` `LOW` `LOLO` `HHSV` `HSV` `LSV` `LLSV` |
| writable | `DRVL` `DRVH` |
| waveform | `NELM` `NORD` `FTVL` |
| bi, bo | `ZNAM` `ONAM` |
| mbbi, mbbo | `ZRST` to `FFST` |
"""


def _table(titles: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """Columns with nothing in them are left out."""
    columns = [column for column in zip(titles, *lines, strict=True) if any(column[1:])]
    head, *body = (f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True))
    return "\n".join([head, "|---" * len(columns) + "|", *body]) + "\n"


def _anchor(kind: type[IntEnum]) -> tuple[str, str]:
    title = kind.__name__.replace("Fault", " fault")
    return title, title.lower().replace(" ", "-")


def _line(row: Row) -> list[str]:
    spec, meaning = row.spec, row.spec.description
    if listed := [kind for kind in _MEANINGS if tuple(kind.__members__) == spec.states]:
        meaning += f": see [states](#{_anchor(listed[0])[1]})"
    elif spec.states:
        meaning += ": " + ", ".join(f"{number} `{state}`" for number, state in enumerate(spec.states))
    elif spec.limits != (0, 0):
        meaning += f": {spec.limits[0]:.10g} to {spec.limits[1]:.10g}"
    kind = record_type(spec)
    if row.size != "scalar":
        kind = f"waveform, {Kind(spec.kind).name.lower()}{_LENGTHS[row.size]}"
    sampled = sampling_method(spec).lower() if row.size == "scalar" else "monitor"
    exports = ", ".join([sampled] * row.archive + ["alarm"] * bool(row.guidance))
    return [f"`{spec.name}`", kind, spec.units, meaning, row.needs.replace("always", ""), exports]


def _states(kind: type[IntEnum]) -> str:
    def alarms(state: IntEnum) -> list[str]:
        if kind is not Status:
            return ["", ""]
        cause = f", {Alarm(int(ALARM_STATUS[state])).name}" if SEVERITY[state] else ""
        return [Severity(SEVERITY[state]).name + cause, Severity(STATUS_SEVERITY[state]).name]

    lines = (
        [str(state.value), f"`{state.name}`", _MEANINGS[kind][state.name], *alarms(state)] for state in kind
    )
    titles = ("Number", "State", "Meaning", "Alarm of the measurements", "Of `STATUS` itself")
    return f"### {_anchor(kind)[0]}\n\n{_table(titles, lines)}"


def pv_page() -> str:
    parts = [_OPENING]
    for section, rows in groupby(ROWS, lambda row: row.section):
        note = f"{_NOTES[section]}\n\n" if section in _NOTES else ""
        table = _table(("PV", "Record", "Unit", "Meaning", "Needs", "Exports"), map(_line, rows))
        parts.append(f"## {section}\n\n{note}{table}")
    return "\n".join([*parts, _ALARMS, "## States\n", *map(_states, _MEANINGS), _FIELDS])
