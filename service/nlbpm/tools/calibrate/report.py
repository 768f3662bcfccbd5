"""What a calibration found and changed, for a terminal and for a spreadsheet."""

import math
from collections.abc import Sequence

import numpy as np

from nlbpm.files.spreadsheet import text_cell
from nlbpm.files.terminal import aligned
from nlbpm.tools.calibrate.gains import Effect, Outcome
from nlbpm.tools.calibrate.shape_notes import shape_notes

_HEADINGS = {
    "name": "BPM",
    "gains": "gains, in its button order",
    "error": "error",
    "disagreement": "disagreement",
    "residual": "residual",
    "chi2": "chi2",
    "dx": "dx/mm",
    "dy": "dy/mm",
    "size": "button size",
}
_CSV_HEADER = (
    "bpm,gain1,gain2,gain3,gain4,error1,error2,error3,error4,disagreement,"
    "chi2_before,chi2_after,chi2_change,residual_before,residual_after,dx,dy,refusal,"
    "differs_from_map,button_size,button_size_error,button_shift,button_shift_error"
)
_NOTABLE_Q_CHANGE = 0.2


def summary(outcomes: Sequence[Outcome], trust_map: bool = False) -> str:
    rows = [_cells(outcome) for outcome in outcomes if outcome.entry]
    lines = aligned([[row.get(column, "") for column in _HEADINGS] for row in [_HEADINGS, *rows]])
    effects = [outcome.effect for outcome in outcomes if outcome.effect]
    if len(effects) > 1:
        lines.append(_overall(effects))
    if not all(effect.measured for effect in effects):
        lines.append(
            "Where no chi2 is shown, the changes are those for a centred beam; --signals gives real ones."
        )
    if trust_map and rows:
        lines.append(
            "The errors hold for an exact map: one that is not quite the BPM's can add a percent or more."
        )
    lines += shape_notes(outcomes)
    for outcome in outcomes:
        if outcome.effect and abs(outcome.effect.q_factor - 1) > _NOTABLE_Q_CHANGE:
            lines.append(f"{outcome.name}: Q will be {outcome.effect.q_factor:.2f} times what it was")
    lines += [f"{outcome.name} is left alone: {outcome.refusal}" for outcome in outcomes if outcome.refusal]
    return "\n".join(lines)


def _cells(outcome: Outcome) -> dict[str, str]:
    entry, effect, shape = outcome.entry, outcome.effect, outcome.shape
    assert entry is not None
    cells = {"name": outcome.name, "gains": " ".join(f"{gain:.5f}" for gain in entry.gains)}
    if entry.errors:
        cells["error"] = f"{max(entry.errors):.3%}"
    if not math.isnan(outcome.disagreement):
        cells["disagreement"] = f"{outcome.disagreement:.2%}"
    if effect:
        cells["residual"] = "{:.3%} -> {:.3%}".format(*effect.residual)
        cells["dx"], cells["dy"] = (f"{shift:+.3f}" for shift in effect.shift)
    if effect and effect.measured:
        cells["chi2"] = f"{effect.chi2_change:+.2%}"
    if shape and shape.differs:
        cells["size"] = f"{shape.size:.3f} ± {shape.size_error:.3f}"
    return cells


def _overall(effects: Sequence[Effect]) -> str:
    shifts = np.array([effect.shift for effect in effects])
    x, y = np.sqrt(np.mean(shifts**2, axis=0))
    text = f"Positions move by {x:.3f} mm rms in x and {y:.3f} in y, and {np.hypot(*shifts.T).max():.3f} at most."
    changes = [effect.chi2_change for effect in effects if effect.measured]
    if changes:
        worse = sum(change > 0 for change in changes)
        text += (
            f" The median change in chi2 is {np.median(changes):+.2%}; it rises at {worse} of {len(changes)}."
        )
    return text


def as_csv(outcomes: Sequence[Outcome]) -> str:
    lines = [_CSV_HEADER]
    for outcome in outcomes:
        cells = {name: f"{value:.7g}" for name, value in _numbers(outcome).items() if not math.isnan(value)}
        cells["bpm"] = text_cell(outcome.name)
        if outcome.refusal:
            cells["refusal"] = '"' + outcome.refusal.replace('"', '""') + '"'
        lines.append(",".join(cells.get(column, "") for column in _CSV_HEADER.split(",")))
    return "\n".join(lines) + "\n"


def _numbers(outcome: Outcome) -> dict[str, float]:
    """By the CSV's headings."""
    numbers = {"disagreement": outcome.disagreement}
    if entry := outcome.entry:
        numbers |= {f"gain{button}": gain for button, gain in enumerate(entry.gains, 1)}
        numbers |= {f"error{button}": error for button, error in enumerate(entry.errors or (), 1)}
    if effect := outcome.effect:
        numbers["residual_before"], numbers["residual_after"] = effect.residual
        numbers["dx"], numbers["dy"] = effect.shift
        if effect.measured:
            numbers["chi2_before"], numbers["chi2_after"] = effect.chi2
            numbers["chi2_change"] = effect.chi2_change
    if shape := outcome.shape:
        numbers["differs_from_map"] = shape.differs
        numbers["button_size"], numbers["button_size_error"] = shape.size, shape.size_error
        numbers["button_shift"], numbers["button_shift_error"] = shape.shift, shape.shift_error
    return numbers
