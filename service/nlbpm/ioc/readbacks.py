"""The PVs that show the settings in force: those whose row has a `readback`."""

import numpy as np

from nlbpm.arrays import Bools, Floats
from nlbpm.ioc.outputs import HELD, INVALID, NO_ALARM, Outputs
from nlbpm.ioc.table import ROWS
from nlbpm.ioc.table.row import EACH_BPM, Row
from nlbpm.pipeline.settings import Settings

_ALARMS = np.array([NO_ALARM, HELD, INVALID], np.int64)


class Readbacks:
    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self._rows = [row for row in ROWS if row.readback and outputs.serves(row)]
        self._pvs = {row.spec.name: outputs.of_row(row) for row in self._rows}
        self._posted: dict[str, tuple[Floats, Bools]] = {}

    def post(self, settings: Settings, stamp: int) -> None:
        """Those that have changed."""
        for row in self._rows:
            assert row.readback is not None
            values = np.asarray(row.readback(settings), float)
            if row.is_position:
                values = values * self._outputs.ring.units_per_mm
            held = row.held(settings) if row.held else np.zeros(1, np.bool_)
            old = self._posted.get(row.spec.name)
            if old is None or not np.array_equal(old[0], values, equal_nan=True) or (old[1] != held).any():
                self._posted[row.spec.name] = values, held
                self._post(row, values, held, stamp)

    def _post(self, row: Row, values: Floats, held: Bools, stamp: int) -> None:
        store, pvs = self._outputs.store, self._pvs[row.spec.name]
        if row.size == "scalar":
            status, severity = _ALARMS[np.where(np.isnan(values), 2, held)].T.copy()
            store.post_numbers(pvs.reshape(-1, 1), values.reshape(-1, 1), status, severity, stamp)
        elif row.spec.name.startswith(EACH_BPM):
            store.post_arrays(pvs, list(values), *NO_ALARM, stamp)
        elif np.isnan(values).all():
            store.post_arrays(pvs, [values], *INVALID, stamp)
        else:
            store.post_arrays(pvs, [values], *(HELD if held.any() else NO_ALARM), stamp)
