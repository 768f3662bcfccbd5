"""The orbit and the optics over PVAccess, each as one NTTable, so that a client never sees two frames mixed."""

import asyncio
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlbpm.ca.protocol import EPOCH_NS, Alarm, Kind
from nlbpm.errors import InputError, TemporaryError
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.served import pv_name
from nlbpm.ioc.table import ROWS

_RECORD_STATUS = 3  # in alarm_t; the message says which of the record's alarms it is


class _Table:
    """The columns are the vectors whose rows name this table, and the fields beside them its scalars."""

    def __init__(self, outputs: Outputs, group: str, alarms: Sequence[str]) -> None:
        from p4p.nt import NTTable
        from p4p.server.raw import SharedPV

        self._store, ring = outputs.store, outputs.ring
        rows = [row for row in ROWS if row.table == group and outputs.serves(row)]
        vectors = [row.spec.name for row in rows if row.size == "bpms"]
        scalars = [row.spec.name for row in rows if row.size == "scalar"]

        def by_field(suffixes: Sequence[str]) -> dict[str, int]:
            names = (suffix.removeprefix(f"{group}:").replace(":", "_").lower() for suffix in suffixes)
            return dict(zip(names, outputs.indices(suffixes).tolist(), strict=True))

        self._columns, self._scalars = by_field(vectors), by_field(scalars)
        self._alarms = outputs.indices(alarms)
        self._whole = {name for name, pv in self._columns.items() if self._store.specs[pv].kind == Kind.LONG}
        columns = [
            ("name", "s"),
            ("s", "d"),
            *((name, "i" if name in self._whole else "d") for name in self._columns),
        ]
        self._type = NTTable(columns, extra=[(name, "d") for name in self._scalars]).type
        self._is_due = False
        first = self._value()
        first["labels"], first["descriptor"] = [name for name, _ in columns], f"The ring's {group.lower()}"
        first["value.name"], first["value.s"] = ring.names, [bpm.s for bpm in ring.bpms]
        self.name = pv_name(ring, f"{group}:TABLE")
        self.pv = SharedPV(initial=first)

    def post_soon(self) -> None:
        """Post after Channel Access has been served, and once for both planes of a shot."""
        if not self._is_due:
            self._is_due = True
            asyncio.get_running_loop().call_soon(self.post)

    def post(self) -> None:
        self._is_due = False
        self.pv.post(self._value())

    def _value(self) -> Any:
        cells, value = self._store.cells, self._type()
        for name, pv in self._columns.items():
            value[f"value.{name}"] = np.array(self._store.arrays[pv], "i4" if name in self._whole else "f8")
        for name, pv in self._scalars.items():
            value[name] = cells["value"].item(pv)
        leaders = cells[self._alarms]
        worst = leaders[leaders["severity"].argmax()]
        value["alarm.severity"] = int(worst["severity"])
        value["alarm.status"] = _RECORD_STATUS if worst["severity"] else 0
        value["alarm.message"] = Alarm(int(worst["status"])).name if worst["severity"] else ""
        seconds, nanoseconds = divmod(int(leaders["stamp"].max()) + EPOCH_NS, 10**9)
        value["timeStamp.secondsPastEpoch"], value["timeStamp.nanoseconds"] = seconds, nanoseconds
        return value


class PvaTables:
    """Serves inside its `with` block, where the EPICS_PVAS_* variables say, if the ring file asks for it."""

    def __init__(self, outputs: Outputs) -> None:
        ring = outputs.ring
        self.tables: dict[str, _Table] = {}
        self._server: Any = None
        if not ring.file.pva:
            return
        try:
            self.tables["ORBIT"] = _Table(outputs, "ORBIT", ["ORBIT:X"])
        except ImportError as error:
            raise InputError(
                f"{ring.path}: `pva: true` needs p4p; install nlbpm with its pva extra ({error})"
            ) from None
        if ring.optics:
            phases = [
                f"OPTICS:PHASE_{name}"
                for plane, name in enumerate("XY")
                if ring.phase_source == "turns" or any(bpm.lockin[plane] for bpm in ring.bpms)
            ]
            self.tables["OPTICS"] = _Table(outputs, "OPTICS", phases)

    def post_soon(self, group: str) -> None:
        if self._server is not None:
            self.tables[group].post_soon()

    def __enter__(self) -> "PvaTables":
        if not self.tables:
            return self
        from p4p.server import Server

        for table in self.tables.values():
            table.post()
        try:
            self._server = Server([{table.name: table.pv for table in self.tables.values()}])
        except RuntimeError as error:
            raise TemporaryError(
                f"cannot serve PVAccess: {error}. Check the EPICS_PVAS_* variables"
            ) from error
        return self

    def __exit__(self, *_: object) -> None:
        if self._server is not None:
            self._server.stop()
