"""The tunes at which the beam is being driven, and the ring's own, from their PVs."""

import math

from nlbpm.arrays import Records
from nlbpm.beam.optics.values import Tunes
from nlbpm.ca.client import Client, Link
from nlbpm.ca.environment import ClientSettings
from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import ScalarSink
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.pipeline.phases import tunes_from


class Shakers:
    """A tune is None while its PV is not given, not connected, INVALID or zero. A setting does not go stale."""

    def __init__(self, optics: OpticsEntry | None, settings: ClientSettings) -> None:
        self._optics = optics
        names = []
        if optics:
            free = [tune if isinstance(tune, str) else "" for tune in optics.free_tunes]
            names = [optics.shaker_x or "", optics.shaker_y or "", *free]
        self._readings = [math.nan] * len(names)
        self.client = Client(names, ScalarSink(self._take), settings, self._link_changed)

    @property
    def tunes(self) -> Tunes:
        assert self._optics is not None
        return tunes_from(self._optics, self._readings)

    def _take(self, updates: Records, count: int) -> None:
        for index, value, _, severity in updates[:count].tolist():
            self._readings[index] = math.nan if severity == Severity.INVALID else value

    def _link_changed(self, index: int, _: Link) -> None:
        self._readings[index] = math.nan
