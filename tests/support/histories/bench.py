"""The service with no sockets and no thread, in the hands of a history."""

from dataclasses import replace

import numpy as np

from nlbpm.beam.optics.values import Tunes
from nlbpm.ca.decoding import UPDATE
from nlbpm.config.state import State
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.outputs import Outputs
from nlbpm.ioc.service import Service, Surroundings
from nlbpm.pipeline.shots.shot import WaveformBatch, WaveformUpdate


class Bench:
    """A kind of input is `signals`, `turns` or `lockin`."""

    def __init__(self, ring, history):
        self.history, self.frames = history, 0
        outputs = Outputs(ring)
        clock = Clock(lambda: history.now, lambda: history.stamp(history.now))
        around = Surroundings(clock, history.run_job, Tunes, self._count_frame)
        if ring.file.threads > 1:
            around = replace(around, run_optics=history.run_job)
        self.service = service = Service(outputs, State(format=2), np.ones((len(ring.bpms), 4)), around)
        self.store = outputs.store
        self._gatherers = {"signals": (service.assembler, service.take_frame)}
        self._gatherers["turns"] = service.gatherer, service.take_shot
        if service.lockins:
            self._gatherers["lockin"] = (
                service.lockins[0].assembler,
                lambda frame: service.take_lockin(0, frame),
            )

    def _count_frame(self, _):
        self.frames += 1
        self.history.after_frame()

    def _sources(self, kind):
        gatherer = self._gatherers[kind][0]
        return gatherer.sources if kind == "turns" else gatherer

    def connect(self, kind, index, connected):
        self._sources(kind).set_connected(index, connected, self.history.now)

    def deliver(self, kind, updates):
        """Each is an input's index, a value, a timestamp and a severity."""
        (gatherer, take), now = self._gatherers[kind], self.history.now
        if kind != "turns":
            for frame in gatherer.add(np.array(updates, UPDATE), len(updates), now):
                take(frame)
            return
        batches = []  # as a socket's reader makes them
        for index, *update in updates:
            if not batches or index in batches[-1]:
                batches.append({})
            batches[-1][index] = WaveformUpdate(*update)
        for batch in batches:
            for shot in gatherer.add_all(WaveformBatch.of(batch), now):
                take(shot)

    def tick(self):
        """Returns the next deadline."""
        for kind in self.history.kinds:
            gatherer, take = self._gatherers[kind]
            for capture in gatherer.expire(self.history.now):
                take(capture)
        self.service.review(self.history.now)
        return min(self._sources(kind).next_deadline for kind in self.history.kinds)

    def put(self, suffix, value):
        self.service.put(f"T:{suffix}", value)

    def reload(self, gains):
        self.service.set_gains(gains)

    def capture(self):
        """Returns False if it must wait, as the put would."""
        if self.service.orbit_is_being_refitted:
            return False
        self.service.capture_reference()
        return True
