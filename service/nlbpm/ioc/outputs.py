"""The ring's PVs in the store, by their names after the prefix, and the alarm that each status brings."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from nlbpm.arrays import Ints
from nlbpm.ca.protocol import Alarm, Severity
from nlbpm.ca.store import Store
from nlbpm.compiled.parts import inlined
from nlbpm.config.ring import Ring
from nlbpm.errors import InputError
from nlbpm.ioc.clashes import name_clashes
from nlbpm.ioc.served import pv_name, served_pvs
from nlbpm.ioc.table.row import EACH_BPM, Row
from nlbpm.pipeline.status import Status

AlarmPair = tuple[int, int]  # status and severity, as plain numbers: NumPy and Numba are slow on enums
NO_ALARM: AlarmPair = (0, 0)
MINOR: AlarmPair = (Alarm["SOFT"].value, Severity.MINOR.value)
HELD: AlarmPair = (Alarm["LINK"].value, Severity.MINOR.value)  # a followed setting's PV is away
MAJOR: AlarmPair = (Alarm["STATE"].value, Severity.MAJOR.value)
INVALID: AlarmPair = (Alarm["CALC"].value, Severity.INVALID.value)

_ALARMS = {
    Status.OK: ("NO_ALARM", Severity.NO_ALARM),
    Status.POOR_FIT: ("CALC", Severity.MINOR),
    Status.THREE_BUTTONS: ("SOFT", Severity.MINOR),
    Status.NO_BEAM: ("LOLO", Severity.INVALID),
    Status.OUT_OF_RANGE: ("CALC", Severity.INVALID),
    Status.SATURATED: ("HWLIMIT", Severity.INVALID),
    Status.BAD_SIGNAL: ("READ", Severity.INVALID),
    Status.STALE: ("TIMEOUT", Severity.INVALID),
    Status.DISCONNECTED: ("COMM", Severity.INVALID),
    Status.DISABLED: ("DISABLE", Severity.INVALID),
    Status.NO_SETTING: ("LINK", Severity.INVALID),
}
# Indexed by Status.
ALARM_STATUS = np.array([Alarm[_ALARMS[status][0]] for status in Status], np.int64)
SEVERITY = np.array([_ALARMS[status][1] for status in Status], np.int64)
# A STATUS PV is right about a bad BPM, so it is never INVALID; a BPM disabled on purpose is no emergency.
STATUS_SEVERITY = np.minimum(SEVERITY, Severity.MAJOR)
STATUS_SEVERITY[Status.DISABLED] = Severity.MINOR


@inlined
def vector_alarm(usable: int, wanted: int) -> AlarmPair:
    """A whole-ring vector is MINOR while a BPM in use is unusable, and INVALID when all are."""
    return INVALID if usable == 0 else MINOR if usable < wanted else NO_ALARM


class Outputs:
    def __init__(self, ring: Ring) -> None:
        self.ring = ring
        pvs = served_pvs(ring)
        specs = [pv.spec for pv in pvs]
        if clashes := name_clashes(ring, [spec.name for spec in specs]):
            raise InputError(f"{ring.path}: {clashes[0]}")
        self.store = Store(specs)
        self.writable = {pv.spec.name: pv for pv in pvs if pv.spec.writable}
        self._rows = {pv.row.spec.name for pv in pvs}

    def serves(self, row: Row) -> bool:
        return row.spec.name in self._rows

    def of_row(self, row: Row) -> Ints:
        """The indices in the store of a row's one PV, or of each BPM's."""
        if row.spec.name.startswith(EACH_BPM):
            return self.each_bpm([row.spec.name.removeprefix(EACH_BPM)]).ravel()
        return self.indices([row.spec.name])

    def each_bpm(self, suffixes: Iterable[str]) -> Ints:
        """Indices in the store: (BPMs, suffixes)."""
        suffixes = list(suffixes)
        return np.array([self.indices(suffixes, name) for name in self.ring.names])

    def indices(self, suffixes: Iterable[str], bpm: str | None = None) -> Ints:
        return np.array([self.store.index[pv_name(self.ring, suffix, bpm)] for suffix in suffixes], np.int64)

    def post(
        self,
        suffix: str,
        value: Any,
        alarm: AlarmPair = NO_ALARM,
        stamp: int | None = None,
        bpm: str | None = None,
    ) -> None:
        self.store.post(pv_name(self.ring, suffix, bpm), value, *alarm, stamp)

    def post_without_alarm(self, pvs: Ints, values: Any, stamp: int) -> None:
        """Post numeric scalars with no alarm."""
        calm = np.zeros(1, np.int64)
        self.store.post_numbers(pvs.reshape(1, -1), np.reshape(values, (1, -1)), calm, calm, stamp)
