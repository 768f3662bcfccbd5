"""The part of the report that says which BPMs are not their maps, and what would fit."""

from collections.abc import Sequence

import numpy as np

from nlbpm.beam.gains.shape import SIGNIFICANT, Shape
from nlbpm.files.terminal import some
from nlbpm.maps.response import ResponseMap
from nlbpm.tools.calibrate.gains import Outcome

# A strip of this width has the second moment of a round button of diameter 1.
_ROUND_OVER_STRIP = np.sqrt(3) / 2
_ADVICE = (
    "Positions stay as wrong as the map, so hold the geometry against the drawing. Buttons in another place, a chamber "
    "of another size, a wide beam (see beam_size) and wrong pedestals also look like buttons of another width."
)


def shape_notes(outcomes: Sequence[Outcome]) -> list[str]:
    """A few lines for each map, however many BPMs share it."""
    by_map: dict[ResponseMap, dict[str, Shape]] = {}
    for outcome in outcomes:
        if outcome.map and outcome.shape:
            by_map.setdefault(outcome.map, {})[outcome.name] = outcome.shape
    lines = [line for bpm, shapes in by_map.items() for line in _notes_on(bpm, shapes)]
    if lines:
        lines.append(_ADVICE)
    return lines


def _notes_on(bpm: ResponseMap, shapes: dict[str, Shape]) -> list[str]:
    differing = {name: shape for name, shape in shapes.items() if shape.differs}
    if not differing:
        return []
    which = some(list(differing))
    if len(shapes) > 1:
        which += f" ({len(differing)} of the {len(shapes)} measured with it)"
    details = _what_would_fit(bpm, list(differing.values()))
    if not bpm.mirror_symmetric:
        details.append("The map is not mirrored, so these gains may be 0.2% or so worse than stated.")
    return [f"The beam says that the map is not that of {which}.", *(f"  {line}" for line in details)]


def _what_would_fit(bpm: ResponseMap, shapes: list[Shape]) -> list[str]:
    sizes = np.array([shape.size for shape in shapes])
    size = float(np.median(sizes))
    size_error = float(np.median([shape.size_error for shape in shapes]))
    shift = float(np.median([shape.shift for shape in shapes]))
    if not any(shape.shift or abs(shape.size - 1) > SIGNIFICANT * shape.size_error for shape in shapes):
        return ["No other size or place of the buttons explains it; look for crosstalk between the channels."]

    text = f"Buttons {size:.3f} ± {size_error:.3f} times as wide would fit"
    if shift:
        text += f", {_moved(bpm, shift)}"
    if len(shapes) > 1:
        text += f"; that is the median, of sizes from {sizes.min():.3f} to {sizes.max():.3f}"
    lines = [f"{text}."]
    if bpm.button_outlines and abs(size - _ROUND_OVER_STRIP) < max(0.02, 2 * size_error):
        lines.append(
            "Round buttons look like that if the geometry gives their width, and not their diameter."
        )
    return lines


def _moved(bpm: ResponseMap, shift: float) -> str:
    direction = "toward" if shift > 0 else "away from"
    if not bpm.button_outlines:
        return f"moved by {abs(shift):.0%} of their width {direction} the vertical axis"
    lengths = [np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in bpm.button_outlines]
    return f"moved by {abs(shift) * np.mean(lengths):.2g} mm along the wall {direction} the vertical axis"
