"""The site's own settings that the IOC follows: offsets, which BPMs are in use, and what the waveforms carry."""

import math
from collections.abc import Mapping

from nlbpm.ca.protocol import Severity
from nlbpm.ca.sinks import State
from nlbpm.config.keys.inputs import MM_PER_UNIT, TurnsWhen
from nlbpm.config.ring import Bpm, Ring
from nlbpm.files.terminal import some
from nlbpm.tools.check.findings import Finding
from nlbpm.tools.check.listening import Heard


class Followed:
    def __init__(self, ring: Ring, heard: Mapping[str, Heard]) -> None:
        self._ring = ring
        self._states = {
            name: each.state
            for name, each in heard.items()
            if each.link.connected and each.state and each.state.severity != Severity.INVALID
        }

    def is_left_out(self, bpm: Bpm) -> bool:
        state = self._states.get(bpm.followed_enable or "")
        return state is not None and state.number == 0

    def carries_turns(self, bpm: Bpm) -> bool:
        if bpm.turns_when is None:
            return True
        state = self._states.get(bpm.turns_when.pv)
        return state is not None and _matches(bpm.turns_when, state)

    def offset(self, bpm: Bpm) -> tuple[float, float] | None:
        """In mm; None unless it is followed and known."""
        if (pvs := bpm.followed_offsets) is None or not {pvs.x, pvs.y} <= self._states.keys():
            return None
        scale = MM_PER_UNIT[pvs.unit]
        return scale * self._states[pvs.x].number, scale * self._states[pvs.y].number

    def findings(self) -> list[Finding]:
        troubles: dict[Finding, list[str]] = {}
        for bpm in self._ring.bpms:
            for found in (self._of_enable(bpm), self._of_offset(bpm), self._of_gate(bpm)):
                if found:
                    troubles.setdefault(found, []).append(bpm.name)
        return [Finding(found.level, f"at {some(names)}, {found.text}") for found, names in troubles.items()]

    def _of_enable(self, bpm: Bpm) -> Finding | None:
        state = self._states.get(bpm.followed_enable or "")
        if state is not None and math.isnan(state.number):
            return Finding("problem", "the enable PV is no number")
        if self.is_left_out(bpm):
            return Finding("note", "the enable PV is 0, so the BPM is left out, here and by the IOC")
        return None

    def _of_offset(self, bpm: Bpm) -> Finding | None:
        if (offset := self.offset(bpm)) is None or bpm.is_inside(*offset):
            return None
        return Finding(
            "problem", "the followed offset is no number, or lies outside the chamber; check its unit"
        )

    def _of_gate(self, bpm: Bpm) -> Finding | None:
        gate = bpm.turns_when
        if (
            not bpm.turns
            or gate is None
            or (state := self._states.get(gate.pv)) is None
            or _matches(gate, state)
        ):
            return None
        if state.choices and not any(_matches(gate, each) for each in _all_states(state)):
            choices = ", ".join(map(repr, state.choices))
            return Finding("problem", f"turns_when can never be met, as its PV's states are {choices}")
        if isinstance(gate.equals, str) and not state.text:
            return Finding(
                "problem", f"turns_when can never be met, as its PV is a number, not {gate.equals!r}"
            )
        now = repr(state.text) if state.text else f"{state.number:g}"
        return Finding(
            "note", f"the PV of turns_when is {now}, so the waveforms are not turns and are not judged"
        )


def _all_states(state: State) -> list[State]:
    return [state._replace(number=number, text=text) for number, text in enumerate(state.choices)]


def _matches(gate: TurnsWhen, state: State) -> bool:
    return state.text == gate.equals if isinstance(gate.equals, str) else state.number == gate.equals
