"""What the watch has found, written to its PVs."""

import numpy as np

from nlbpm.ca.protocol import Alarm, Severity
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.outputs import MAJOR, NO_ALARM, Outputs
from nlbpm.ioc.table.watch import CHANGED_BUTTONS
from nlbpm.pipeline.watch.ring import Watch
from nlbpm.pipeline.watch.state import Level

# By Level. GAIN_CHANGE is right about a bad BPM, so it is MAJOR where the position is INVALID.
_ALARMS = np.array([NO_ALARM, (Alarm["STATE"], Severity.MINOR), MAJOR], np.int64)
_TURNED_OFF = (Alarm["DISABLE"], Severity.INVALID)
_UNKNOWN = CHANGED_BUTTONS.index("unknown")


class WatchPvs:
    def __init__(self, outputs: Outputs, watch: Watch, clock: Clock) -> None:
        self._outputs, self._watch, self._clock = outputs, watch, clock
        self._pvs = outputs.each_bpm(["GAIN_CHANGE", "CHANGED_BUTTON"])
        self._revision: int | None = None
        accepts = np.append(outputs.each_bpm(["ACCEPT"]), outputs.indices(["ACCEPT"]))
        outputs.post_without_alarm(accepts, np.zeros(len(accepts)), clock.host_stamp())

    def post(self) -> None:
        """If anything has changed."""
        watch = self._watch
        if watch.revision == self._revision:
            return
        self._revision, stamp = watch.revision, self._clock.host_stamp()
        changes, alarms = watch.changes.copy(), _ALARMS[watch.levels]
        if not self._outputs.ring.file.watch.gains:
            changes[:], alarms[:] = np.nan, _TURNED_OFF
        suspects, seen = watch.suspects()
        buttons = np.where(seen, suspects + 1, _UNKNOWN) * (watch.levels != Level.NORMAL)
        status, severity = alarms.T.copy()
        self._outputs.store.post_numbers(
            self._pvs, np.column_stack([changes, buttons]), status, severity, stamp
        )
        worst = severity.argmax()
        self._outputs.post("ORBIT:GAIN_CHANGE", changes, (int(status[worst]), int(severity[worst])), stamp)
