"""The BPMs as they really are, which need not be as the ring file has them."""

from dataclasses import replace
from functools import cache

import numpy as np

from nlbpm.config.bpm import Bpm
from nlbpm.config.geometry import GeometryEntry, build_map
from nlbpm.config.keys.buttons import ButtonEntry
from nlbpm.config.ring import Ring
from nlbpm.errors import InputError
from nlbpm.maps.presets import PRESETS
from nlbpm.maps.response import ResponseMap
from nlbpm.simulator.options import Options

_FOLLOWED_OFFSET = 0.1  # mm rms


def _rounded(button: ButtonEntry) -> ButtonEntry:
    return button.model_copy(update={"diameter": button.diameter or button.width, "width": None})


def true_bpms(ring: Ring, options: Options) -> tuple[Bpm, ...]:
    """A BPM whose offsets are followed gets offsets of its own, which those PVs then hold."""

    @cache
    def with_round_buttons(geometry: str, beam_size: tuple[float, float]) -> ResponseMap:
        entry = ring.file.geometries[geometry]
        if entry.preset:
            entry = GeometryEntry.model_validate(PRESETS[entry.preset])
        if entry.buttons is None:
            raise InputError(f"--round-buttons needs a chamber and its buttons, but {geometry} is a map file")
        four = entry.buttons.mirrored() if isinstance(entry.buttons, ButtonEntry) else entry.buttons
        buttons = tuple(map(_rounded, four))
        return build_map(
            entry.model_copy(update={"buttons": buttons, "beam_size": beam_size}), ring.path.parent
        )

    offsets = np.random.default_rng([options.seed, 0, 1]).normal(0, _FOLLOWED_OFFSET, (len(ring.bpms), 2))
    bpms = []
    for bpm, (x, y) in zip(ring.bpms, offsets.round(3).tolist(), strict=True):
        response = with_round_buttons(bpm.geometry, bpm.map.beam_size) if options.round_buttons else bpm.map
        bpms.append(replace(bpm, map=response, offset=(x, y) if bpm.followed_offsets else bpm.offset))
    return tuple(bpms)
