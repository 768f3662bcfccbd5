"""The BPMs that a command works on: those of a ring file, or any number that share one geometry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from numpy.typing import ArrayLike

from nlbpm.arrays import Floats
from nlbpm.config.button_order import PAPER_LABELS, ButtonOrder, parse_button_order
from nlbpm.config.gains import Gains, read_gains
from nlbpm.config.geometry import load_map
from nlbpm.config.keys.limits import Limits
from nlbpm.config.ring import Ring, load_ring
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted, suggest
from nlbpm.files.table import Columns
from nlbpm.files.yaml_file import read_yaml
from nlbpm.maps.archive import is_archive
from nlbpm.maps.response import ResponseMap
from nlbpm.pipeline.positions import Samples, locate


@dataclass(frozen=True, eq=False)
class BpmSetup:
    """One BPM. Pedestals and gains are in the paper's order."""

    map: ResponseMap
    order: ButtonOrder
    noise: float
    limits: Limits
    pedestals: Sequence[float]
    gains: Sequence[float] = (1.0, 1.0, 1.0, 1.0)
    offset: tuple[float, float] = (0.0, 0.0)
    roll: float = 0.0

    def with_gains(self, gains: Floats) -> "BpmSetup":
        return replace(self, gains=tuple(gains.tolist()))

    def locate(self, raw: ArrayLike, *, linear: bool = False) -> Samples:
        """Judge (n, 4) raw samples as the IOC would."""
        return locate(
            self.map,
            raw,
            sigma=self.noise,
            limits=self.limits,
            gains=self.gains,
            pedestals=self.pedestals,
            offset=self.offset,
            roll=self.roll,
            linear=linear,
        )


@dataclass(frozen=True, eq=False)
class BpmSet:
    """BPMs by name. A ring has its own names; a geometry answers to any."""

    ring: Mapping[str, BpmSetup]  # empty for a geometry
    shared: BpmSetup | None
    gains_path: Path | None
    entries: Mapping[str, Gains]  # the gains in force, as their file has them
    source: Ring | None = None

    def __getitem__(self, name: str) -> BpmSetup:
        setup = self.shared or self.ring.get(name)
        if setup is None:
            raise InputError(f"the ring has no BPM {quoted(name)}; {suggest(name, self.ring)}")
        return setup.with_gains(setup.order.to_paper(self.entries[name])) if name in self.entries else setup

    def named_in(self, table: Columns, line: int, name: str) -> BpmSetup:
        """The BPM that a line of a table names."""
        try:
            if not name:
                raise InputError("the BPM's name is missing")
            return self[name]
        except InputError as error:
            raise table.error(line, str(error)) from None

    def column_order(self, table: Columns) -> ButtonOrder:
        """The order in which to take a table's columns for all BPMs alike."""
        orders = [self.shared.order] if self.shared else [setup.order for setup in self.ring.values()]
        if len(set(orders)) > 1 and table.find(PAPER_LABELS[0]) is not None:
            raise InputError(f"{table.path}: the ring's BPMs differ in order, so head the columns 1 to 4")
        return orders[0]

    def reading_gains(self, path: Path) -> "BpmSet":
        return replace(self, entries=read_gains(path, self.ring or None))

    def for_turns(self) -> "BpmSet":
        """With the noise of one turn, for signals that came in waveforms."""
        bpms = self.source.bpms if self.source else ()
        return replace(
            self, ring={bpm.name: replace(self.ring[bpm.name], noise=bpm.turns_noise) for bpm in bpms}
        )

    def sole_name(self, chosen: str | None, source: Path) -> str:
        """The BPM that a file which names none is about."""
        if chosen is not None:
            return chosen
        if self.shared or source.stem in self.ring:
            return source.stem
        if len(self.ring) == 1:
            return next(iter(self.ring))
        remedy = "give --bpm NAME, name the file after the BPM, or give a table a column headed bpm"
        raise InputError(f"{source}: this does not say which of the ring's BPMs it is about; {remedy}")


def load_bpms(
    source: str, order: str | None, noise: float | None = None, pedestals: Sequence[float] | None = None
) -> BpmSet:
    """`source` is a ring file, or a geometry with its `order` and, in that order, its `pedestals`."""
    parsed = None if order is None else parse_button_order(order)
    if _is_ring(Path(source)):
        if pedestals is not None:
            raise InputError("the ring file gives the pedestals; leave out --pedestals")
        return ring_bpms(load_ring(source), parsed, noise)
    response = load_map(source)
    if parsed is None:
        raise InputError("a geometry needs --order: paper, ABCD, or a list such as '[-x+y,-x-y,+x-y,+x+y]'")
    # Without a noise figure the signals may be in any unit, so no sum is too small.
    limits = Limits.model_validate({"min_sum": 0} if noise is None else {})
    offsets = tuple(parsed.to_paper(pedestals or (0.0,) * 4).tolist())
    return BpmSet({}, BpmSetup(response, parsed, noise or 1.0, limits, offsets), None, {})


def _is_ring(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() in (".npz", ".mat", ".csv") or is_archive(path):
        return False
    data = read_yaml(path).data
    return isinstance(data, dict) and ("bpms" in data or "geometries" in data)


def ring_bpms(ring: Ring, order: ButtonOrder | None = None, noise: float | None = None) -> BpmSet:
    setups = {}
    for bpm in ring.bpms:
        if order not in (None, bpm.order):
            raise InputError(f"the ring file gives {bpm.name} the order {bpm.order}; leave out --order")
        setups[bpm.name] = BpmSetup(
            bpm.map,
            bpm.order,
            noise or bpm.noise,
            ring.limits,
            bpm.pedestals,
            offset=bpm.offset,
            roll=bpm.roll,
        )
    return BpmSet(setups, None, ring.gains_path, {}, ring)
