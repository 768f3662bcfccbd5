"""The tunes at which the beam is being driven, from the shakers' PVs."""

import math

from nlbpm.arrays import Records
from nlbpm.ca.client import Client, Link
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ScalarSink
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.pipeline.phases import shaker_tune


class Shakers:
    """A tune is None while its PV is not given, not connected, INVALID or zero. A setting does not go stale."""

    def __init__(self, optics: OpticsEntry, settings: ClientSettings) -> None:
        self._optics = optics
        self._readings = [math.nan, math.nan]
        names = [optics.shaker_x or "", optics.shaker_y or ""]
        self.client = Client(names, ScalarSink(self._take), settings, self._link_changed)

    @property
    def tunes(self) -> tuple[float | None, float | None]:
        x, y = (shaker_tune(self._optics, plane, reading) for plane, reading in enumerate(self._readings))
        return x, y

    def _take(self, updates: Records, count: int) -> None:
        for plane, value, _, severity in updates[:count].tolist():
            self._readings[plane] = math.nan if severity == Severity.INVALID else value

    def _link_changed(self, plane: int, _: Link) -> None:
        self._readings[plane] = math.nan
