"""A ring's input PVs, in the groups that the IOC gathers into frames or shots."""

from dataclasses import dataclass
from functools import cached_property

from nlbpm.config.keys.inputs import Inputs, IqTurns
from nlbpm.config.ring import Bpm, Ring
from nlbpm.config.timing import Timing


@dataclass(frozen=True, eq=False)
class InputGroup:
    label: str
    rate_key: str  # the key under `inputs` that gives its rate
    timing: Timing
    members: dict[Bpm, tuple[str, ...]]  # each BPM's PVs: one array, or sets of four in the paper's order
    templates: tuple[str, ...]  # the same as the ring file's `inputs` has them; empty if it has none
    gives_orbit: bool

    @property
    def is_waveform(self) -> bool:
        return self.label == "turns"

    @property
    def is_lockin(self) -> bool:
        return self.label.startswith("lockin")

    @cached_property
    def owner(self) -> dict[str, str]:
        """The name of each PV's BPM."""
        return {name: bpm.name for bpm, names in self.members.items() for name in names}

    @property
    def names(self) -> list[str]:
        return list(self.owner)

    @cached_property
    def arrays(self) -> set[str]:
        """The PVs that are waveforms, or arrays of four buttons."""
        return {name for own in self.members.values() for name in own if self.is_waveform or len(own) == 1}

    def bpms_of(self, names: list[str]) -> list[str]:
        return list(dict.fromkeys(self.owner[name] for name in names))

    def key(self, stem: str) -> str | None:
        """The key that sets this group's `tolerance` or `deadline`, if one does."""
        if self.is_lockin:
            return None
        return f"turns_{stem}" if self.is_waveform else stem


def input_groups(ring: Ring) -> list[InputGroup]:
    inputs = ring.file.inputs
    groups: list[InputGroup] = []

    def add(
        label: str,
        rate_key: str,
        timing: Timing | None,
        members: dict[Bpm, tuple[str, ...]],
        templates: tuple[str, ...],
    ) -> None:
        if timing and members:
            groups.append(InputGroup(label, rate_key, timing, members, templates, not groups))

    signals = {bpm: bpm.signals for bpm in ring.bpms if bpm.signals}
    add("signals", "rate", ring.signals_timing, signals, _templates(inputs, inputs.signals))
    turns = {bpm: bpm.turns for bpm in ring.bpms if bpm.turns}
    add("turns", "turns_rate", ring.turns_timing, turns, _templates(inputs, inputs.turns))
    for plane, letter in enumerate("xy"):
        lockins = {bpm: own.names for bpm in ring.bpms if (own := bpm.lockin[plane])}
        entry = getattr(inputs.lockin, letter, None)
        fours = (entry.amplitude, entry.phase, entry.i, entry.q) if entry else ()
        templates = tuple(name for four in fours for name in _templates(inputs, four))
        add(f"lockin {letter}", "lockin_rate", ring.lockin_timing, lockins, templates)
    return groups


def _templates(inputs: Inputs, given: tuple[str, ...] | str | IqTurns | None) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, str):
        return (given,)
    if isinstance(given, IqTurns):
        return _templates(inputs, given.i) + _templates(inputs, given.q)
    return tuple(given[at] for at in inputs.button_order.site_index)
