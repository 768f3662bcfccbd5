"""A ring's input PVs, in the groups that the IOC gathers into frames."""

from dataclasses import dataclass

from nlbpm.config.ring import Bpm, Ring
from nlbpm.config.timing import Timing


@dataclass(frozen=True, eq=False)
class InputGroup:
    label: str
    rate_key: str  # the key under `inputs` that gives its rate
    timing: Timing
    members: dict[Bpm, tuple[str, ...]]  # each BPM's PVs: one or two sets of four, in the paper's order
    templates: tuple[str, ...]  # the same as the ring file's `inputs` has them; empty if it has none
    gives_orbit: bool

    @property
    def is_waveform(self) -> bool:
        return self.label == "turns"

    @property
    def is_lockin(self) -> bool:
        return self.label.startswith("lockin")

    @property
    def names(self) -> list[str]:
        return [name for names in self.members.values() for name in names]

    @property
    def owners(self) -> list[str]:
        """The BPM of each of `names`."""
        return [bpm.name for bpm, names in self.members.items() for _ in names]


def input_groups(ring: Ring) -> list[InputGroup]:
    inputs = ring.file.inputs
    groups: list[InputGroup] = []

    def add(
        label: str,
        rate_key: str,
        timing: Timing | None,
        members: dict[Bpm, tuple[str, ...]],
        *fours: tuple[str, ...] | None,
    ) -> None:
        if timing and members:
            templates = tuple(four[at] for four in fours if four for at in inputs.button_order.site_index)
            groups.append(InputGroup(label, rate_key, timing, members, templates, not groups))

    signals = {bpm: bpm.signals for bpm in ring.bpms if bpm.signals}
    add(
        "signals",
        "rate",
        ring.signals_timing,
        signals,
        inputs.signals if isinstance(inputs.signals, tuple) else None,
    )
    turns = {bpm: bpm.turns for bpm in ring.bpms if bpm.turns}
    add(
        "turns",
        "turns_rate",
        ring.turns_timing,
        turns,
        inputs.turns if isinstance(inputs.turns, tuple) else None,
    )
    for plane, letter in enumerate("xy"):
        lockins = {bpm: own.names for bpm in ring.bpms if (own := bpm.lockin[plane])}
        entry = getattr(inputs.lockin, letter, None)
        fours = (entry.amplitude, entry.phase, entry.i, entry.q) if entry else ()
        add(f"lockin {letter}", "lockin_rate", ring.lockin_timing, lockins, *fours)
    return groups
