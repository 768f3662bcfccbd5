"""The watch's one compiled pass over a frame."""

import numpy as np

from nlbpm.arrays import Bools, Floats, Ints, Records
from nlbpm.compiled.parts import brief_entry, inlined, part
from nlbpm.pipeline.status import LAST_USABLE, Status
from nlbpm.pipeline.watch.blame import largest_change
from nlbpm.pipeline.watch.judge import judge, note_step, residual_refutes
from nlbpm.pipeline.watch.noise import signal_variance
from nlbpm.pipeline.watch.places import forget_places_after
from nlbpm.pipeline.watch.quiet import can_pass_over, set_bands
from nlbpm.pipeline.watch.repeats import too_many_repeats
from nlbpm.pipeline.watch.state import NO_BUTTON, Level, State
from nlbpm.pipeline.watch.steps import look_for_step
from nlbpm.pipeline.watch.surface import Surface

# `noise` is the ring file's σ, or 0. `minor` and `invalid` are infinite where gains are not watched.
SETUP = np.dtype(
    [("gains", "f8", 4), ("pedestals", "f8", 4), ("masked", "i8"), ("surface", "i8"), ("repeats", "i8")]
    + [(name, "f8") for name in ("noise", "minor", "invalid")]
)
# What a pass found, as bits.
LEARNT, CHANGED, LEVEL_CHANGED = 1, 2, 4
# Of a limit. A change of just that size must not be missed for its noise, nor make the alarm flicker.
_RAISED_AT, _LOWERED_AT = 0.9, 0.7
_OVER_RING_UNREST = 12.0
_NEGLIGIBLE = 0.2  # of the lower limit


@inlined
def _change_of(state: State) -> float:
    """As a fraction of the gain."""
    change = state.changes[largest_change(state)]
    return float(np.expm1(change)) if change != 0 else 0.0


@inlined
def _level_of(size: float, level: int, minor: float, invalid: float) -> int:
    if size >= invalid * (_LOWERED_AT if level == Level.INVALID.value else _RAISED_AT):
        return Level.INVALID.value
    if size >= minor * (_RAISED_AT if level == Level.NORMAL.value else _LOWERED_AT):
        return Level.MINOR.value
    return Level.NORMAL.value


@inlined
def _update_level(state: State, change: float, minor: float, invalid: float, turns: int) -> bool:
    old, new = state.level, _level_of(abs(change), state.level, minor, invalid)
    state.over_minor = 0 if new == Level.NORMAL.value else state.over_minor + 1
    # Real electronics give a lone reading that is 2% off now and then, so MINOR waits for a second one.
    lone = state.over_minor == 1 and state.recent_count <= 1 and turns == 1
    if lone and old == Level.NORMAL.value and new == Level.MINOR.value:
        return False
    if old == Level.NORMAL.value and new != old:
        state.raised_at = state.frame
    elif new == Level.NORMAL.value and new != old:
        # Places first seen during the alarm are only as good as its estimate of the change.
        forget_places_after(state, state.raised_at)
    state.level = new
    return bool(new != old)


@inlined
def _level_without(state: State, masked: int, minor: float, invalid: float) -> int:
    """A mask is the remedy for a changed button, unless it is another that was seen to change."""
    size = 0.0
    for button in range(4):
        if button != masked and button != state.guessed:
            size = max(size, abs(np.expm1(state.changes[button])))
    return _level_of(size, state.level, minor, invalid)


@inlined
def _count_repeats(state: State, signals: Floats, masked: int) -> None:
    for button in range(4):
        if button != masked and signals[button] != state.previous[button]:
            state.repeats = 0
            return
    state.repeats += 1


@inlined
def _shows_gains(state: State, setup: State, signals: Floats, status: int) -> bool:
    """Whether a sample says something of the four gains."""
    if setup.minor == np.inf or setup.masked != NO_BUTTON:
        return False
    if state.repeats > 0 and setup.repeats and state.recent_count > 0:
        return False
    # A step may be so large that the fit refuses the sample, and it is still worth naming.
    refused = status == Status.BAD_SIGNAL.value or status == Status.OUT_OF_RANGE.value
    lit = signals[0] > 0 and signals[1] > 0 and signals[2] > 0 and signals[3] > 0
    return bool(lit and (status <= LAST_USABLE or refused))


@part
def _find_steps(states: Records, setups: Records, signals: Floats, turns: Ints, status: Ints) -> float:
    """Fill in `due` and `stepped`, and return the least step that can be believed in this frame.

    A kick and a change of current together can pass for one button's step, but the other BPMs see them too.
    """
    watched, unrest = 0, 0.0
    for bpm in range(len(states)):
        state, setup, own = states[bpm], setups[bpm], signals[bpm]
        state.stepped, state.due = NO_BUTTON, False
        if turns[bpm] == 0:
            continue
        _count_repeats(state, own, setup.masked)
        if _shows_gains(state, setup, own, status[bpm]):
            watched += 1
            if turns[bpm] > 1 or not can_pass_over(state, own, bpm):
                state.due = True
                variance = signal_variance(state, setup.noise**2) / turns[bpm]
                state.shared_unrest = look_for_step(state, own, variance)
            unrest += state.shared_unrest
        elif state.repeats == 0:
            state.unrest = np.inf
    return _OVER_RING_UNREST * unrest / max(watched, 1)


@part
def _watch_gains(
    state: State, setup: State, surface: Surface, signals: Floats, status: int, turns: int, least_step: float
) -> int:
    """Returns what it found, as bits."""
    stepped, noise = state.stepped, signal_variance(state, setup.noise**2)
    if (
        stepped != NO_BUTTON
        and abs(np.log(signals[stepped] / state.previous[stepped])) > least_step
        and not residual_refutes(state, surface, signals, stepped, noise / turns)
    ):
        note_step(state, surface, signals, stepped, _RAISED_AT * setup.minor)
    else:
        stepped = NO_BUTTON
    found = 0
    if status <= LAST_USABLE and judge(
        state, surface, signals, noise, turns, stepped, _RAISED_AT * setup.minor
    ):
        found |= LEARNT
    if _update_level(state, _change_of(state), setup.minor, setup.invalid, turns):
        found |= LEVEL_CHANGED
    state.residual_band = 0.0
    if status <= LAST_USABLE and abs(state.changes[largest_change(state)]) < _NEGLIGIBLE * setup.minor:
        set_bands(state, surface, signals, noise, setup.minor)
    return found


@part
def _level_under(state: State, setup: State, masked: int) -> int:
    """The limits may be new since the state was saved."""
    if masked != NO_BUTTON:
        return _level_without(state, masked, setup.minor, setup.invalid)
    if state.level == Level.NORMAL.value and state.over_minor > 0:
        return Level.NORMAL.value
    return _level_of(abs(_change_of(state)), state.level, setup.minor, setup.invalid)


@brief_entry
def list_levels(states: Records, setups: Records, levels: Ints) -> None:
    """Fill in each BPM's level with no button masked, and then with each."""
    for bpm in range(len(states)):
        for masked in range(NO_BUTTON, 4):
            levels[bpm, masked - NO_BUTTON] = _level_under(states[bpm], setups[bpm], masked)


@part
def _show(state: State, setup: State, bpm: int, changes: Floats, levels: Ints) -> int:
    """Bring the BPM's entries of `changes` and `levels` up to date."""
    change, level = _change_of(state), _level_under(state, setup, setup.masked)
    if change == changes[bpm] and level == levels[bpm]:
        return 0
    changes[bpm], levels[bpm] = change, level
    return CHANGED


@inlined
def _give_verdict(bpm: int, level: int, repeating: bool, status: Ints, table: Floats) -> None:
    if repeating or level == Level.INVALID.value:
        status[bpm] = Status.STALE.value if repeating else Status.BAD_SIGNAL.value
        for column in range(len(table)):
            table[column, bpm] = np.nan
    elif level == Level.MINOR.value:
        status[bpm] = max(status[bpm], Status.POOR_FIT.value)


@brief_entry
def watch_frame(
    states: Records,
    setups: Records,
    surfaces: Surface,
    signals: Floats,
    turns: Ints,
    status: Ints,
    table: Floats,
    changes: Floats,
    levels: Ints,
    repeating: Bools,
    learn: bool,
) -> int:
    """Raise `status`, blank the `table` of what is no longer usable, and keep the three arrays after it up to date.

    Unless it is to `learn`, the samples only get the verdicts that stand. So does one that rests on no `turns`.
    """
    found = 0
    least_step = _find_steps(states, setups, signals, turns, status) if learn else 0.0
    for bpm in range(len(states)):
        state, setup = states[bpm], setups[bpm]
        if learn and turns[bpm] > 0:
            if state.due:
                surface = surfaces[setup.surface]
                found |= _watch_gains(
                    state, setup, surface, signals[bpm], status[bpm], turns[bpm], least_step
                )
            for button in range(4):
                state.previous[button] = signals[bpm, button]
            repeating[bpm] = False
            if state.repeats > 0 and setup.repeats and status[bpm] <= LAST_USABLE:
                repeating[bpm] = too_many_repeats(
                    state.repeats,
                    signals[bpm],
                    setup.gains,
                    setup.pedestals,
                    setup.masked,
                    setup.noise,
                    turns[bpm],
                )
        if state.due or not learn:
            found |= _show(state, setup, bpm, changes, levels)
        if status[bpm] <= LAST_USABLE:
            _give_verdict(bpm, levels[bpm], repeating[bpm], status, table)
    return found
