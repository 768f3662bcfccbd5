"""The places where the beam has been, and how far a healthy BPM's residual can differ from one to another."""

import numpy as np

from nlbpm.compiled.parts import inlined, part
from nlbpm.pipeline.watch.state import MOST_PLACES, State
from nlbpm.pipeline.watch.surface import Point, distance, point_in, put_point

SPACING = 0.06  # about 1.5% of kx
# Wrong gains tilt the residual everywhere, and a wrong map does so more and more away from the centre.
_TILT_AT_CENTRE = 0.12
_TILT_GROWTH = 0.005


@inlined
def tilt(point: Point, other: Point) -> float:
    """The most that a healthy BPM's residual changes for each unit of distance between two points."""
    farthest = max(point[0] ** 2 + point[1] ** 2, other[0] ** 2 + other[1] ** 2)
    return float(_TILT_AT_CENTRE + _TILT_GROWTH * np.sqrt(farthest))


@inlined
def explained(point: Point, normal: Point, noise: float) -> bool:
    """Whether the beam's motion, and so much noise, can account for the difference of two residuals."""
    difference = abs(point[2] - normal[2])
    return difference <= noise or difference <= noise + tilt(point, normal) * distance(point, normal)


@inlined
def place_at(state: State, index: int) -> Point:
    return float(state.across[index]), float(state.up[index]), state.residual[index]


@part
def search(state: State, point: Point) -> None:
    across, up = np.float32(point[0]), np.float32(point[1])
    least, nearest = np.float32(np.inf), 0
    for index in range(state.places):
        along_x, along_y = state.across[index] - across, state.up[index] - up
        squared = along_x * along_x + along_y * along_y
        if squared < least:
            least, nearest = squared, index
    state.nearest = nearest
    put_point(state.searched_from, point)


@inlined
def nearest_place(state: State, point: Point) -> int:
    """A beam at rest costs no search."""
    if not distance(point, point_in(state.searched_from)) < SPACING / 4:
        search(state, point)
    return int(state.nearest)


@inlined
def set_place(state: State, index: int, point: Point, variance: float) -> None:
    state.across[index], state.up[index], state.residual[index] = point
    state.variance[index] = variance


@part
def add_place(state: State, point: Point, variance: float) -> None:
    """When there is no room, the place where the beam has spent least time gives way."""
    index = state.places
    if index < MOST_PLACES:
        state.places += 1
    else:
        index = 0
        for each in range(MOST_PLACES):
            if state.visits[each] < state.visits[index]:
                index = each
    set_place(state, index, point, variance)
    state.visits[index] = 0
    state.learnt_at[index] = state.confirmed_at[index] = state.frame
    state.nearest = index
    put_point(state.searched_from, point)


@part
def forget_places_after(state: State, frame: int) -> None:
    kept = 0
    for index in range(state.places):
        if state.learnt_at[index] <= frame:
            set_place(state, kept, place_at(state, index), state.variance[index])
            state.visits[kept] = state.visits[index]
            state.learnt_at[kept] = state.learnt_at[index]
            state.confirmed_at[kept] = state.confirmed_at[index]
            kept += 1
    state.places, state.nearest = kept, 0
    state.searched_from[0] = np.nan
