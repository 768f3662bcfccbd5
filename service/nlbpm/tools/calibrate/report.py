"""What a calibration found and changed, for a terminal and for a spreadsheet."""

import math
from collections.abc import Sequence

import numpy as np

from nlbpm.files.spreadsheet import text_cell
from nlbpm.files.terminal import aligned
from nlbpm.tools.calibrate.gains import Effect, Outcome

_HEADINGS = (
    "BPM",
    "gains, in its button order",
    "error",
    "disagreement",
    "residual",
    "chi2",
    "dx/mm",
    "dy/mm",
)
_CSV_HEADER = (
    "bpm,gain1,gain2,gain3,gain4,error1,error2,error3,error4,disagreement,"
    "chi2_before,chi2_after,chi2_change,residual_before,residual_after,dx,dy,refusal"
)
_NOTABLE_Q_CHANGE = 0.2


def summary(outcomes: Sequence[Outcome]) -> str:
    lines = aligned([_HEADINGS, *(_cells(outcome) for outcome in outcomes if outcome.entry)])
    effects = [outcome.effect for outcome in outcomes if outcome.effect]
    if len(effects) > 1:
        lines.append(_overall(effects))
    if not all(effect.measured for effect in effects):
        lines.append(
            "Where no chi2 is shown, the changes are those for a centred beam; --signals gives real ones."
        )
    if any(outcome.entry and outcome.entry.errors for outcome in outcomes):
        lines.append(
            "The errors are the noise's alone: a map that is not quite the BPM's can add several percent."
        )
    for outcome in outcomes:
        if outcome.effect and abs(outcome.effect.q_factor - 1) > _NOTABLE_Q_CHANGE:
            lines.append(f"{outcome.name}: Q will be {outcome.effect.q_factor:.2f} times what it was")
    lines += [f"{outcome.name} is left alone: {outcome.refusal}" for outcome in outcomes if outcome.refusal]
    return "\n".join(lines)


def _cells(outcome: Outcome) -> tuple[str, ...]:
    assert outcome.entry is not None
    entry, effect = outcome.entry, outcome.effect
    return (
        outcome.name,
        " ".join(f"{gain:.5f}" for gain in entry.gains),
        f"{max(entry.errors):.3%}" if entry.errors else "",
        "" if math.isnan(outcome.disagreement) else f"{outcome.disagreement:.2%}",
        "{:.3%} -> {:.3%}".format(*effect.residual) if effect else "",
        f"{effect.chi2_change:+.2%}" if effect and effect.measured else "",
        *([f"{shift:+.3f}" for shift in effect.shift] if effect else ["", ""]),
    )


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
        entry, effect = outcome.entry, outcome.effect
        numbers = [
            *(entry.gains if entry else [math.nan] * 4),
            *(entry.errors if entry and entry.errors else [math.nan] * 4),
            outcome.disagreement,
            *(effect.chi2 if effect and effect.measured else [math.nan] * 2),
            *([effect.chi2_change, *effect.residual, *effect.shift] if effect else [math.nan] * 5),
        ]
        cells = ["" if math.isnan(number) else f"{number:.7g}" for number in numbers]
        refusal = '"' + outcome.refusal.replace('"', '""') + '"' if outcome.refusal else ""
        lines.append(",".join([text_cell(outcome.name), *cells, refusal]))
    return "\n".join(lines) + "\n"
