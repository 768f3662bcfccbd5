"""What the IOCs serve, against the simulator's truth of the same timestamp."""

import math
from collections.abc import Sequence

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.decoding import ArrayUpdate
from nlbpm.ca.protocol import host_stamp
from nlbpm.ioc.table.controls import MODES

_POSITIONS, _PHASES = "ORBIT:XY", ("OPTICS:PHASE_X", "OPTICS:PHASE_Y")
_COMPARED = (_POSITIONS, *_PHASES)
_UPDATES_KEPT = 32
_OLDEST_NS = 5 * 10**9
_HEADING = f"{'error against the truth':28}{'position rms':>14}{'worst':>11}{'phase rms':>13}{'worst':>12}"


class Summary:
    """`take` is given the updates of `names`."""

    def __init__(self, ioc_prefixes: Sequence[str], truth_prefix: str) -> None:
        self._iocs, self._truth = ioc_prefixes, truth_prefix
        self.names = [
            *(prefix + name for prefix in ioc_prefixes for name in ("MODE", *_COMPARED)),
            *(truth_prefix + name for name in ("PRETZEL", "DCCT", *_COMPARED)),
        ]
        self._updates: dict[str, dict[int, Floats]] = {name: {} for name in self.names}

    def take(self, index: int, update: ArrayUpdate) -> None:
        name = self.names[index]
        if (prefix := name.removesuffix("MODE")) != name:  # What came before was measured in the other mode.
            for compared in _COMPARED:
                self._updates[prefix + compared].clear()
        kept = self._updates[name]
        kept[update.stamp] = update.values.astype(np.float64)
        if len(kept) > _UPDATES_KEPT:
            del kept[next(iter(kept))]

    def _latest(self, name: str) -> float:
        return next((float(values[0]) for values in reversed(self._updates[name].values())), math.nan)

    def _errors(self, prefix: str, names: Sequence[str]) -> Floats:
        """Measured minus true where both are known, from each PV's newest pair of updates."""
        errors = [np.zeros(0)]
        for name in names:
            measured, true = self._updates[prefix + name], self._updates[self._truth + name]
            stamp = max(measured.keys() & true.keys(), default=0)
            if host_stamp() - stamp < _OLDEST_NS:
                errors.append(measured[stamp] - true[stamp])
        joined = np.concatenate(errors)
        return joined[np.isfinite(joined)]

    @property
    def has_data(self) -> bool:
        return all(len(self._errors(prefix, [name])) for prefix in self._iocs for name in _COMPARED)

    def lines(self) -> list[str]:
        usable = len(self._errors(self._iocs[0], [_POSITIONS])) // 2
        pretzel, current = (self._latest(self._truth + name) for name in ("PRETZEL", "DCCT"))
        lines = [f"pretzel {pretzel:g} mm, current {current:.1f} mA, {usable} BPMs usable", _HEADING]
        for prefix in self._iocs:
            mode = MODES[bool(self._latest(f"{prefix}MODE"))]
            position = _rms_and_worst(self._errors(prefix, [_POSITIONS]), "{:.0f} um")
            phase = _rms_and_worst(np.angle(np.exp(1j * self._errors(prefix, _PHASES))), "{:.1f} mrad")
            lines.append(
                f"{mode:11}{prefix + '*':17}{position[0]:>14}{position[1]:>11}{phase[0]:>13}{phase[1]:>12}"
            )
        return lines


def _rms_and_worst(errors: Floats, form: str) -> tuple[str, str]:
    """In thousandths of the errors' unit."""
    if not len(errors):
        return "-", "-"
    return form.format(1e3 * np.sqrt(np.mean(errors**2))), form.format(1e3 * np.abs(errors).max())
