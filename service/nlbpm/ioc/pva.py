"""The orbit and the optics over PVAccess, each as one NTTable, so that a client never sees two frames mixed."""

import asyncio
from collections.abc import Sequence
from typing import Any

import numpy as np

from nlbpm.ca.protocol import EPOCH_NS, Alarm, Kind
from nlbpm.errors import InputError, TemporaryError
from nlbpm.ioc.optics import OpticsPublisher
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.served import pv_name
from nlbpm.ioc.table import ROWS

_RECORD_STATUS = 3  # in alarm_t; the message says which of the record's alarms it is


class _Table:
    """The columns are the Channel Access vectors of one group, and the fields beside them its scalars."""

    def __init__(self, outputs: Outputs, group: str, scalars: Sequence[str], alarms: Sequence[str]) -> None:
        from p4p.nt import NTTable
        from p4p.server.raw import SharedPV

        self._store, ring = outputs.store, outputs.ring
        # The input faults change between frames, and the reference only when it is captured.
        vectors = [
            row.spec.name
            for row in ROWS
            if row.size == "bpms"
            and row.spec.name.startswith(f"{group}:")
            and row.spec.name.split(":")[1] not in ("INPUT_FAULT", "REF")
            and pv_name(ring, row.spec.name) in self._store.index
        ]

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
        self._booked = False
        first = self._value()
        first["labels"], first["descriptor"] = [name for name, _ in columns], f"The ring's {group.lower()}"
        first["value.name"], first["value.s"] = ring.names, [bpm.s for bpm in ring.bpms]
        self.name = pv_name(ring, f"{group}:TABLE")
        self.pv = SharedPV(initial=first)

    def book(self) -> None:
        """Post after Channel Access has been served, and once for both planes of an acquisition."""
        if not self._booked:
            self._booked = True
            asyncio.get_running_loop().call_soon(self._post)

    def _post(self) -> None:
        self._booked = False
        self.pv.post(self._value())

    def _value(self) -> Any:
        cells, value = self._store.cells, self._type()
        for name, pv in self._columns.items():
            value[f"value.{name}"] = np.asarray(self._store.arrays[pv], "i4" if name in self._whole else "f8")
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
    """Serves inside its `with` block, where the EPICS_PVAS_* variables say."""

    def __init__(self, outputs: Outputs, orbit: OrbitPublisher, optics: Sequence[OpticsPublisher]) -> None:
        try:
            self._tables = [_Table(outputs, "ORBIT", ["ORBIT:FRAME", "ORBIT:MODE"], ["ORBIT:X"])]
        except ImportError as error:
            raise InputError(
                f"{outputs.ring.path}: `pva: true` needs p4p; install nlbpm with its pva extra ({error})"
            ) from None
        self._listeners = [(orbit.on_post, self._tables[0])]
        if optics:
            ring, tunes = outputs.ring, ["OPTICS:TUNE_X", "OPTICS:TUNE_Y"]
            phases = [
                f"OPTICS:PHASE_{name}"
                for plane, name in enumerate("XY")
                if ring.phase_source == "turns" or any(bpm.lockin[plane] for bpm in ring.bpms)
            ]
            self._tables.append(_Table(outputs, "OPTICS", tunes, phases))
            self._listeners += [(plane.on_post, self._tables[1]) for plane in optics]

    def __enter__(self) -> "PvaTables":
        from p4p.server import Server

        try:
            self._server = Server([{table.name: table.pv for table in self._tables}])
        except RuntimeError as error:
            raise TemporaryError(
                f"cannot serve PVAccess: {error}. Check the EPICS_PVAS_* variables"
            ) from error
        for listeners, table in self._listeners:
            listeners.append(table.book)
            table.book()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.stop()
