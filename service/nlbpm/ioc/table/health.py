"""The rows of the IOC's own health."""

from nlbpm.ca.protocol import Kind
from nlbpm.ioc.table.row import Row, choice_pv, count_pv, number_pv, text_pv
from nlbpm.pipeline.status import ClockFault


def health_rows() -> list[Row]:
    clock = "The upstream clocks are wrong, so the IOC makes its own timestamps. Positions are right."
    duplicated = "Two servers answer for the same input, and either may feed the orbit. The log names them."
    archived = (
        number_pv("FRAME_RATE", "Input frames a second", "Hz", 1),
        number_pv("LATENCY", "Median, first input to last output", "s", 6),
        number_pv("LATENCY_MAX", "Longest latency in the last second", "s", 6),
        count_pv("FRAMES_DROPPED", "Frames given up for newer ones"),
        count_pv("INPUTS_MISSING", "Input PVs that are not connected"),
        number_pv("IOC_CPU_LOAD", "Share of all CPUs used by this IOC", "%", 1),
        number_pv("MEM_USED", "Resident memory of this IOC", "byte", 0),
        count_pv("CA_CLNT_CNT", "Channel Access clients"),
    )
    others = (
        number_pv("HEARTBEAT", "Rises by one each second", "", 0),
        text_pv("UPTIME", "Time since the IOC started"),
        text_pv("STARTTOD", "When the IOC started"),
        text_pv("TOD", "The host's time of day"),
        text_pv("HOSTNAME", "The host's name"),
        text_pv("KERNEL_VERS", "The host's kernel"),
        text_pv("EPICS_VERS", "What serves the PVs"),
        text_pv("VERSION", "Version of nlbpm"),
        text_pv("ENGINEER", "The ENGINEER environment variable"),
        text_pv("LOCATION", "The LOCATION environment variable"),
        count_pv("PROCESS_ID", "Process id"),
        count_pv("PARENT_ID", "Process id of the parent"),
        count_pv("RECORD_CNT", "Number of PVs served"),
        count_pv("CA_CONN_CNT", "Channels open to clients"),
        count_pv("CPU_CNT", "Number of CPUs"),
        number_pv("SYS_CPU_LOAD", "Share of all CPUs used by the host", "%", 1),
        number_pv("MEM_FREE", "Memory that the host has available", "byte", 0),
        number_pv("MEM_MAX", "Memory that the host has", "byte", 0),
        count_pv("FD_CNT", "Open file descriptors"),
        count_pv("FD_MAX", "Limit on file descriptors"),
        count_pv("FD_FREE", "File descriptors left"),
    )
    return [
        Row(
            "Health",
            choice_pv("CLOCK_FAULT", "Why timestamps are the IOC's own", *ClockFault.__members__),
            archive=True,
            guidance=clock,
        ),
        Row(
            "Health",
            count_pv("INPUTS_DUPLICATED", "Input PVs that two servers answer for"),
            archive=True,
            guidance=duplicated,
        ),
        *(Row("Health", spec, archive=spec in archived) for spec in (*archived, *others)),
        Row("Health", text_pv("APP_DIR", "Folder of the ring file", Kind.CHAR), "text"),
        Row("Health", text_pv("ST_SCRIPT", "Path of the ring file", Kind.CHAR), "text"),
    ]
