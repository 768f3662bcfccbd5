"""Hold one sample against what is normal for its BPM, and learn from it."""

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.compiled.parts import inlined, part
from nlbpm.pipeline.watch.blame import (
    as_measured,
    clear_changes,
    largest_change,
    reconcile,
    withdraw_guess,
)
from nlbpm.pipeline.watch.noise import ALL_FRAMES, AT_REST, LEAST_NOISE, SIGMAS, learn_noise
from nlbpm.pipeline.watch.places import (
    SPACING,
    add_place,
    explained,
    forget_places_after,
    nearest_place,
    place_at,
    set_place,
    tilt,
)
from nlbpm.pipeline.watch.recovery import is_back, jumped_back
from nlbpm.pipeline.watch.state import NO_BUTTON, State
from nlbpm.pipeline.watch.surface import (
    ACROSS,
    SKEW,
    UP,
    Point,
    Surface,
    distance,
    height,
    point_in,
    put_point,
    sensitivity,
    sums_of,
    with_gain,
)

_SHORT_MEAN, _LONGEST_MEAN = 4, 16


@inlined
def _limit(variance: float) -> float:
    return float(SIGMAS * max(np.sqrt(variance), LEAST_NOISE))


@inlined
def _undone_point(state: State, surface: Surface, signals: Floats) -> tuple[Point, float, float]:
    """The point with the known changes undone, and the variances of its residual and position for unit noise."""
    across, up, skew = sums_of(signals[0], signals[1], signals[2], signals[3])
    for button in range(4):
        across -= ACROSS[button] * state.changes[button]
        up -= UP[button] * state.changes[button]
        skew -= SKEW[button] * state.changes[button]
    on_map, slope_across, slope_up = height(surface, across, up)
    variance = scatter = 0.0
    for button in range(4):
        relative = 1 / (signals[button] * signals[button])
        variance += sensitivity(button, slope_across, slope_up) ** 2 * relative
        scatter += relative
    return (across, up, skew - on_map), variance, scatter


@inlined
def _start_mean(state: State, point: Point, variance: float) -> None:
    put_point(state.recent, point)
    state.recent_variance, state.recent_count = variance, 1


@inlined
def _add_to_mean(state: State, point: Point, variance: float) -> None:
    state.recent_count = min(state.recent_count + 1, _LONGEST_MEAN)
    share = 1 / state.recent_count
    for axis in range(3):
        state.recent[axis] += share * (point[axis] - state.recent[axis])
    state.recent_variance = (1 - share) ** 2 * state.recent_variance + share**2 * variance


@inlined
def _follow(
    state: State,
    surface: Surface,
    point: Point,
    variance: float,
    scatter: float,
    noise: float,
    minor: float,
) -> None:
    """Hold the point against the frames just before, and keep their mean."""
    recent, both = point_in(state.recent), variance + state.recent_variance
    difference, moved = point[2] - recent[2], distance(point, recent)
    least = LEAST_NOISE**2 / both
    learn_noise(state, ALL_FRAMES, difference**2 / both, least)
    if tilt(point, recent) * moved <= abs(difference):
        learn_noise(state, AT_REST, difference**2 / both, least)
    limit = _limit(noise * both)
    if moved > 4 * limit and jumped_back(state, surface, point, recent, limit):
        _start_mean(state, as_measured(state, surface, point), variance)
        clear_changes(state)
    elif not explained(point, recent, limit):
        _start_mean(state, reconcile(state, surface, point, recent, limit, NO_BUTTON, minor), variance)
    elif moved > SPACING / 2 + 4 * np.sqrt(min(noise, state.noise[ALL_FRAMES]) * scatter):
        _start_mean(state, point, variance)
    elif abs(difference) > limit / 2 and state.recent_count > _SHORT_MEAN:
        _start_mean(state, point, variance)  # It may be a small step, which older frames would dilute.
    else:
        _add_to_mean(state, point, variance)


@inlined
def _visit(state: State, surface: Surface, noise: float, button: int, minor: float) -> bool:
    """Hold the recent mean against the nearest place, and say whether a place was learnt."""
    point, variance = point_in(state.recent), state.recent_variance
    index = nearest_place(state, point)
    normal, limit = place_at(state, index), _limit(noise * (variance + state.variance[index]))
    if state.guessed != NO_BUTTON and abs(state.changes[state.guessed]) > minor / 2:
        limit /= 2  # That there is a change is settled, and its size can be followed more closely.
    if not explained(point, normal, limit):
        put_point(state.recent, reconcile(state, surface, point, normal, limit, button, minor))
        if abs(state.changes[largest_change(state)]) >= minor:
            # The change may be as old as the last visit here, and all that was learnt since may have it.
            forget_places_after(state, state.confirmed_at[index])
        return False
    if state.changes[largest_change(state)] != 0 and is_back(state, surface, point, normal, limit, minor):
        put_point(state.recent, as_measured(state, surface, point))
        clear_changes(state)
        return False
    if distance(point, normal) > SPACING + limit:
        add_place(state, point, variance)
        return True
    state.visits[index] += 1
    state.confirmed_at[index] = state.frame
    if variance < state.variance[index] / 2:
        set_place(state, index, point, variance)
        return True
    return False


@part
def residual_refutes(state: State, surface: Surface, signals: Floats, button: int, noise: float) -> bool:
    """Whether the residual agrees clearly better with the frames before if this button has not stepped."""
    point, variance, _ = _undone_point(state, surface, signals)
    undone = with_gain(surface, point, button, -np.log(signals[button] / state.previous[button]))
    worse_by = (undone[2] - state.recent[2]) ** 2 - (point[2] - state.recent[2]) ** 2
    return bool(state.recent_count > 0 and worse_by > 4 * (noise * variance + LEAST_NOISE**2))


@inlined
def note_step(state: State, surface: Surface, signals: Floats, button: int, minor: float) -> None:
    """A button was seen to step. If another had been blamed by a guess, this one is the likelier culprit."""
    if state.guessed != button:
        put_point(state.recent, withdraw_guess(state, surface, point_in(state.recent)))
    state.guessed = NO_BUTTON
    before = state.changes[button]
    state.changes[button] += np.log(signals[button] / state.previous[button])
    if abs(state.changes[button]) < minor <= abs(before):
        state.changes[button] = 0.0  # It is back. What is left is the beam's motion during the two steps.


@inlined
def judge(
    state: State, surface: Surface, signals: Floats, noise: float, turns: int, stepped: int, minor: float
) -> bool:
    """Update the BPM's changes, and say whether a place was learnt. `noise` is the variance of one turn's signal."""
    state.frame += 1
    point, variance, scatter = _undone_point(state, surface, signals)
    variance, scatter = variance / turns, scatter / turns
    if state.recent_count == 0 or stepped != NO_BUTTON:
        _start_mean(state, point, variance)
    else:
        _follow(state, surface, point, variance, scatter, noise, minor)
    if state.places == 0:
        add_place(state, point_in(state.recent), state.recent_variance)
        return True
    return _visit(state, surface, noise, stepped, minor)
