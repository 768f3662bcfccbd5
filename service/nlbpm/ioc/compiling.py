"""The kernels that a ring's IOC needs, in groups that can be compiled side by side."""

from functools import partial

import numpy as np

from nlbpm.ca.decoding import UPDATE
from nlbpm.ca.monitors import compile_monitors
from nlbpm.ca.sinks import ScalarSink
from nlbpm.compiled.ahead import compile_side_by_side
from nlbpm.config.ring import Ring
from nlbpm.config.state import FORMAT, State
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.frames import make_assembler
from nlbpm.pipeline.freshness import Freshness
from nlbpm.pipeline.phases import make_solver
from nlbpm.pipeline.positions import RingLocator
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.turn_fit import compile_turn_fit
from nlbpm.pipeline.watch.ring import Watch


def compile_kernels(ring: Ring) -> None:
    compile_side_by_side([partial(group, ring) for group in (_fits, _frames, _optics, _watch, _serving)])


def _fits(ring: Ring) -> None:
    if ring.signals_timing:
        RingLocator(ring.bpms[:1], ring.limits)
    if ring.turns_timing:
        gains = np.ones((len(ring.bpms), 4))
        compile_turn_fit(ring, Settings.from_state(ring, State(format=FORMAT), gains, Followed(ring)))


def _frames(ring: Ring) -> None:
    if timing := ring.signals_timing or ring.turns_timing:
        make_assembler(len(ring.bpms), 4, timing).add(np.zeros(0, UPDATE), 0, 0.0)


def _optics(ring: Ring) -> None:
    if ring.optics:
        make_solver(ring, ring.optics)


def _watch(ring: Ring) -> None:
    Watch(ring.bpms[:1], ring.file.watch, np.ones((1, 4)))


def _serving(ring: Ring) -> None:
    compile_monitors()
    Freshness(len(ring.bpms), 1.0)
    if ring.signals_timing:
        ScalarSink(lambda updates, count: None)
