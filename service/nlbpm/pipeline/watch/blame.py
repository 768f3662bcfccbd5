"""Which button has changed, and by how much."""

import numpy as np

from nlbpm.compiled.parts import inlined, part
from nlbpm.pipeline.watch.places import SPACING, explained, tilt
from nlbpm.pipeline.watch.state import LARGEST_CHANGE, NO_BUTTON, State
from nlbpm.pipeline.watch.surface import Point, Surface, distance, height, sensitivity, with_gain

_NEWTON_STEPS = 6
_AS_LIKELY = 1.5
_LEAST_SENSITIVITY = 0.02


@inlined
def largest_change(state: State) -> int:
    button = 0
    for each in range(1, 4):
        if abs(state.changes[each]) > abs(state.changes[button]):
            button = each
    return button


@part
def _change_to(surface: Surface, point: Point, button: int, residual: float) -> float:
    """The change of that button's gain whose undoing gives the point this residual."""
    change = 0.0
    for _ in range(_NEWTON_STEPS):
        undone = with_gain(surface, point, button, -change)
        slopes = height(surface, undone[0], undone[1])
        rate = sensitivity(button, slopes[1], slopes[2])
        rate = np.copysign(max(abs(rate), _LEAST_SENSITIVITY), rate)
        change = min(max(change + (undone[2] - residual) / rate, -LARGEST_CHANGE), LARGEST_CHANGE)
    return change


@part
def _likeliest_button(surface: Surface, point: Point, normal: Point) -> int:
    """The one whose change leaves the least for the beam's motion; of several that are close, the worst."""
    least = np.inf
    for button in range(4):
        change = _change_to(surface, point, button, normal[2])
        least = min(least, distance(with_gain(surface, point, button, -change), normal))
    likeliest, largest = 0, 0.0
    for button in range(4):
        change = _change_to(surface, point, button, normal[2])
        motion = distance(with_gain(surface, point, button, -change), normal)
        if motion <= _AS_LIKELY * least and abs(change) > largest:
            likeliest, largest = button, abs(change)
    return likeliest


@part
def as_measured(state: State, surface: Surface, point: Point) -> Point:
    for button in range(4):
        if state.changes[button] != 0:
            point = with_gain(surface, point, button, state.changes[button])
    return point


@inlined
def clear_changes(state: State) -> None:
    for button in range(4):
        state.changes[button] = 0.0
    state.guessed = NO_BUTTON


@part
def withdraw_guess(state: State, surface: Surface, point: Point) -> Point:
    if state.guessed != NO_BUTTON:
        point = with_gain(surface, point, state.guessed, state.changes[state.guessed])
        state.changes[state.guessed], state.guessed = 0.0, NO_BUTTON
    return point


@part
def reconcile(
    state: State, surface: Surface, point: Point, normal: Point, noise: float, button: int, minor: float
) -> Point:
    """Set the changes so that they account for a point that disagrees with `normal`, and return it undone.

    Unless the `button` is known, it is one that has stepped before, or else a guess.
    """
    measured = as_measured(state, surface, point)
    if explained(measured, normal, noise):
        clear_changes(state)
        return measured
    point = withdraw_guess(state, surface, point)
    if button == NO_BUTTON and abs(state.changes[largest_change(state)]) >= minor:
        button = largest_change(state)
    if button == NO_BUTTON:
        clear_changes(state)
        point = measured
        button = state.guessed = _likeliest_button(surface, point, normal)
    change = _change_to(surface, point, button, normal[2])
    # Far from `normal`, only what the motion cannot account for is sure to be a change.
    motion = min(distance(point, normal), distance(with_gain(surface, point, button, -change), normal))
    if motion > 2 * SPACING:
        difference = point[2] - normal[2]
        excused = min(tilt(point, normal) * (motion - 2 * SPACING), abs(difference))
        change = _change_to(surface, point, button, normal[2] + np.copysign(excused, difference))
    state.changes[button] += change
    return with_gain(surface, point, button, -change)
