"""The rows of turn-by-turn data."""

from dataclasses import replace

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.config.keys.inputs import LARGEST_MAX_TURNS
from nlbpm.ioc.table.orbit import POSITIONS
from nlbpm.ioc.table.puts import ring_field
from nlbpm.ioc.table.row import Row, choice_pv, count_pv, number_pv, prefixed
from nlbpm.pipeline.status import RecordFault, Status


def turn_rows() -> list[Row]:
    section = "Turn by turn"
    scalars = (
        choice_pv("NAME:TBT:STATUS", "Record usable, or why not", *Status.__members__),
        choice_pv("NAME:TBT:FAULT", "What is wrong with the record", *RecordFault.__members__),
        count_pv("NAME:TBT:USABLE", "Number of usable turns"),
        number_pv("RECORDS", "Count of processed shots", "", 0),
        count_pv("RECORDS_DROPPED", "Shots given up for newer ones"),
        number_pv("TBT:AGE", "Time since the shot that is served", "s", 1),
    )
    turn = replace(count_pv("TBT:TURN", "The trajectory's turn, from 0"), limits=(0, LARGEST_MAX_TURNS))
    trajectory = (
        number_pv("TBT:ORBIT:X", "Trajectory on that turn, x", "mm"),
        number_pv("TBT:ORBIT:Y", "Trajectory on that turn, y", "mm"),
        number_pv("TBT:ORBIT:Q", "Q on that turn over the reference's", "", 3),
        PvSpec("TBT:ORBIT:VALID", "1 where the trajectory is usable", Kind.LONG),
    )
    waveforms = (replace(prefixed("NAME:TBT:", spec), bulk=True) for spec in POSITIONS[:4])
    return [
        *(Row(section, spec, "turns", "turns") for spec in waveforms),
        *(Row(section, spec, needs="turns") for spec in scalars),
        Row(section, turn, needs="turns", put=ring_field("turn"), readback=lambda settings: settings.turn),
        *(Row(section, spec, "bpms", "turns") for spec in trajectory),
    ]
