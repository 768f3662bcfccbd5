"""The rows of turn-by-turn data."""

from dataclasses import replace

from nlbpm.ioc.table.orbit import POSITIONS
from nlbpm.ioc.table.row import Row, choice_pv, count_pv, number_pv, prefixed
from nlbpm.pipeline.status import RecordFault, Status


def turn_rows() -> list[Row]:
    section = "Turn by turn"
    scalars = (
        choice_pv("NAME:TBT:STATUS", "Record usable, or why not", *Status.__members__),
        choice_pv("NAME:TBT:FAULT", "What is wrong with the record", *RecordFault.__members__),
        count_pv("NAME:TBT:USABLE", "Number of usable turns"),
        number_pv("RECORDS", "Count of processed acquisitions", "", 0),
        count_pv("RECORDS_DROPPED", "Acquisitions given up for newer ones"),
    )
    waveforms = (replace(prefixed("NAME:TBT:", spec), bulk=True) for spec in POSITIONS[:4])
    return [
        *(Row(section, spec, "turns", "turns") for spec in waveforms),
        *(Row(section, spec, needs="turns") for spec in scalars),
    ]
