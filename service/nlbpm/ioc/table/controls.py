"""The rows of the ring's controls."""

from dataclasses import replace

from nlbpm.ca.protocol import Kind
from nlbpm.config.state import LONGEST_AVERAGE
from nlbpm.ioc.table.row import Row, choice_pv, count_pv, text_pv

MODES = ("linear", "nonlinear")


def control_rows() -> list[Row]:
    section = "Controls"
    average = replace(
        count_pv("AVERAGE", "Frames for each published value"), writable=True, limits=(1, LONGEST_AVERAGE)
    )
    gains = "The gains file was refused and the old gains are in force. GAINS_MESSAGE says why."
    state = "Settings are not being saved, or were not all restored. STATE_MESSAGE says why."
    return [
        Row(
            section, choice_pv("MODE", "Difference over sum, or the fit", *MODES, writable=True), archive=True
        ),
        Row(section, average, archive=True),
        Row(
            section,
            choice_pv("RELOAD", "Put 1 to read the gains file again", "idle", "reload", writable=True),
        ),
        Row(
            section,
            choice_pv(
                "ORBIT:REF:CAPTURE", "Put 1 to take the orbit as reference", "idle", "capture", writable=True
            ),
        ),
        Row(
            section,
            choice_pv("GAINS_FAULT", "The last RELOAD failed", "ok", "fault"),
            archive=True,
            guidance=gains,
        ),
        Row(section, text_pv("GAINS_MESSAGE", "What the last RELOAD did", Kind.CHAR), "text"),
        Row(
            section,
            choice_pv("STATE_FAULT", "Trouble with the state file", "ok", "fault"),
            archive=True,
            guidance=state,
        ),
        Row(section, text_pv("STATE_MESSAGE", "How the state file stands", Kind.CHAR), "text"),
    ]
