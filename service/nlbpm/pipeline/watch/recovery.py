"""When to drop changes that are held, though the signals do not contradict them: because no change fits better."""

from nlbpm.compiled.parts import inlined, part
from nlbpm.pipeline.watch.blame import as_measured, largest_change
from nlbpm.pipeline.watch.places import SPACING, explained, place_at
from nlbpm.pipeline.watch.state import NO_BUTTON, Level, State
from nlbpm.pipeline.watch.surface import Point, Surface, distance


@part
def jumped_back(state: State, surface: Surface, point: Point, recent: Point, limit: float) -> bool:
    """Two buttons that come back together leave the residual alone, but bring the point to just where it was."""
    measured = as_measured(state, surface, point)
    return distance(measured, recent) < limit and abs(measured[2] - recent[2]) < limit


@inlined
def _changed_buttons(state: State) -> int:
    count = 0
    for button in range(4):
        count += state.changes[button] != 0
    return count


@inlined
def _is_at_known_place(state: State, measured: Point, limit: float) -> bool:
    for index in range(state.places):
        place = place_at(state, index)
        known = state.level == Level.NORMAL.value or state.learnt_at[index] < state.raised_at
        if known and abs(measured[2] - place[2]) < limit and distance(measured, place) < SPACING:
            return True
    return False


@inlined
def _agrees_with_map(state: State, measured: Point, point: Point, limit: float, minor: float) -> bool:
    """Whether the BPM has always agreed with its map and does so again, wherever the beam has gone meanwhile."""
    worst = abs(measured[2])
    for index in range(state.places):
        worst = max(worst, abs(state.residual[index]))
    return bool(worst < minor and abs(point[2]) > max(4 * worst, limit))


@part
def is_back(state: State, surface: Surface, point: Point, normal: Point, limit: float, minor: float) -> bool:
    """`point` has the changes undone, and agrees with `normal`."""
    measured = as_measured(state, surface, point)
    only_a_guess = state.guessed != NO_BUTTON and _changed_buttons(state) == 1
    if only_a_guess and _is_at_known_place(state, measured, 0.7 * limit):
        return True
    if not explained(measured, normal, limit):
        return False
    if _changed_buttons(state) > 2:
        return True  # The beam or an attenuator, seen by one button after another.
    small = abs(state.changes[largest_change(state)]) < 2 * max(minor, limit)
    closer = abs(measured[2] - normal[2]) < abs(point[2] - normal[2])
    if small and closer and distance(measured, normal) < SPACING:
        return True
    return _agrees_with_map(state, measured, point, limit, minor)
