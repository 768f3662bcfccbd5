"""The kernels that a ring's IOC needs, in groups that can be compiled side by side."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from nlbpm.ca.decoding import UPDATE, compile_array_decoding
from nlbpm.ca.monitors import compile_monitors
from nlbpm.ca.sinks import ScalarSink
from nlbpm.compiled.ahead import Job, compile_later, compile_side_by_side
from nlbpm.config.ring import Ring
from nlbpm.config.state import FORMAT, State
from nlbpm.ioc.clock import Clock
from nlbpm.ioc.orbit import OrbitPublisher
from nlbpm.ioc.outputs import Outputs
from nlbpm.pipeline.followed import Followed
from nlbpm.pipeline.frames import make_assembler
from nlbpm.pipeline.phases import make_solver
from nlbpm.pipeline.positions import RingLocator
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.sources import Sources
from nlbpm.pipeline.turn_fit import compile_turn_fit
from nlbpm.pipeline.watch.ring import Watch

Group = Callable[[Ring], None]


def compile_kernels(ring: Ring) -> None:
    compile_side_by_side(_jobs(ring, _optics, _fits, _watch, _frames, _serving))


def compile_frames_first(ring: Ring) -> Callable[[], None] | None:
    """Feedback need not wait for the kernels of shots. If those are left, this returns what compiles them."""
    if not (ring.signals_timing and ring.turns_timing):
        compile_kernels(ring)
        return None
    first: list[Group] = [_watch, _positions, _frames, _serving]
    later: list[Group] = [_turns]
    (later if ring.phase_source == "turns" else first).append(_optics)
    compile_side_by_side(_jobs(ring, *first))
    return compile_later(_jobs(ring, *later))


def _jobs(ring: Ring, *groups: Group) -> list[Job]:
    return [partial(group, ring) for group in groups]


def _default_settings(ring: Ring) -> Settings:
    return Settings.from_state(ring, State(format=FORMAT), np.ones((len(ring.bpms), 4)), Followed(ring))


def _fits(ring: Ring) -> None:
    """The two share most of their parts."""
    _positions(ring)
    _turns(ring)


def _positions(ring: Ring) -> None:
    if ring.signals_timing:
        RingLocator(ring.bpms[:1], ring.limits)


def _turns(ring: Ring) -> None:
    if ring.turns_timing:
        compile_turn_fit(ring, _default_settings(ring))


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
    if timing := ring.signals_timing or ring.turns_timing:
        one = replace(ring, bpms=ring.bpms[:1])
        OrbitPublisher(Outputs(one), Sources(1, 4, timing), _default_settings(one), Clock(), lambda: None)
    if ring.turns_timing:
        compile_array_decoding()
    if ring.signals_timing:
        ScalarSink(lambda updates, count: None)
