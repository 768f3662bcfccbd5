"""The rows of the ring's controls."""

from dataclasses import replace

from nlbpm.ca.protocol import Kind
from nlbpm.config.state import LONGEST_AVERAGE
from nlbpm.ioc.table.puts import MODES, Command, on_one, put_mode, ring_field
from nlbpm.ioc.table.row import Row, choice_pv, count_pv, text_pv

__all__ = ["MODES", "control_rows"]


def control_rows() -> list[Row]:
    section = "Controls"
    mode = choice_pv("MODE", "Difference over sum, or the fit", *MODES)
    average = replace(count_pv("AVERAGE", "Frames for each published value"), limits=(1, LONGEST_AVERAGE))
    reload = choice_pv("RELOAD", "Put 1 to read the gains file again", "idle", "reload")
    capture = choice_pv("ORBIT:REF:CAPTURE", "Put 1 to take the orbit as reference", "idle", "capture")
    gains = "The gains file was refused and the old gains are in force. GAINS_MESSAGE says why."
    state = "Settings are not being saved, or were not all restored. STATE_MESSAGE says why."
    return [
        Row(section, mode, archive=True, put=put_mode, readback=lambda settings: not settings.linear),
        Row(
            section,
            average,
            archive=True,
            put=ring_field("average"),
            readback=lambda settings: settings.average,
        ),
        Row(section, reload, put=on_one(Command.RELOAD)),
        Row(section, capture, put=on_one(Command.CAPTURE)),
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
