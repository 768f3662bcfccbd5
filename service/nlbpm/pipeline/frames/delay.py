"""How long an update was held up on its way, told by its own input's timestamps against our clock.

No two clocks are compared, only how far each has moved. An update that comes a second after the one before, with a
timestamp only a tenth later, has spent 0.9 s longer on its way. A step of the upstream clock can look the same, so a
delay has two bounds. Freshness goes by the upper one, which falls to the lower once the clock has run steadily.
"""

import numpy as np

from nlbpm.compiled.parts import inlined, part
from nlbpm.pipeline.frames.layout import NEVER

_DRIFT = 0.02  # the most that a sound clock is taken to run slow, as a fraction
_STEADY_PROOF = 1.0  # seconds
LEAST_GAP = 1e-6  # seconds; timestamps that move less are a count, or frozen


@inlined
def forget_delay(state: np.void) -> None:
    state["delay"] = state["proven_delay"] = state["steady_for"] = state["steady_drift"] = 0.0


@inlined
def follow_step(state: np.void, rules: np.void, wait: float) -> None:
    """The clock has stepped or stood still, and hides whatever delay came with that."""
    state["delay"] += max(wait - rules["period"], 0.0)
    state["steady_for"] = state["steady_drift"] = 0.0


@part
def follow_delay(state: np.void, rules: np.void, gap: float, wait: float) -> None:
    """`gap` is from the input's last timestamp to this one, and `wait` between the two arrivals, in seconds."""
    change = wait - gap
    if abs(gap) < LEAST_GAP:
        return
    if state["gap"] == NEVER:  # The update before was the server's stored value, of any age.
        state["delay"] = max(change, 0.0) if gap > 0 else 0.0
        return
    usual_gap = max(rules["period"], state["gap"] * 1e-9)
    jitter = rules["stale_after"] / 2
    if gap > 0 and (gap <= 2.5 * usual_gap or abs(change) <= jitter):
        _follow_sequence(state, rules, gap, wait, usual_gap)
    elif gap > 0 and change < 0 and abs(state["delay"] + change) <= jitter:
        # The server has skipped the rest of its backlog.
        left = max(state["delay"] + change, 0.0)
        forget_delay(state)
        state["delay"] = left
    else:
        follow_step(state, rules, wait)
        state["proven_delay"] = max(state["proven_delay"] + min(change, 0.0), 0.0)


@inlined
def _follow_sequence(state: np.void, rules: np.void, gap: float, wait: float, usual_gap: float) -> None:
    change = wait - gap
    allowance = _DRIFT * gap if state["delay"] <= rules["stale_after"] else 0.0
    state["delay"] = max(state["delay"] + change - allowance, 0.0)

    # Only the very next reading proves a delay: after a pause the clock may have been set back as well.
    proven = change
    if change > 0 and not 0.75 * rules["period"] <= gap <= 1.5 * usual_gap:
        proven = 0.0
    state["proven_delay"] = min(max(state["proven_delay"] + proven - allowance, 0.0), state["delay"])

    state["steady_for"] += wait
    state["steady_drift"] += change
    if change > rules["stale_after"] / 2:
        state["steady_for"] = state["steady_drift"] = 0.0
    elif state["steady_for"] >= _STEADY_PROOF:
        if abs(state["steady_drift"]) <= _DRIFT * state["steady_for"]:
            state["delay"] = state["proven_delay"]
        state["steady_for"] = state["steady_drift"] = 0.0
