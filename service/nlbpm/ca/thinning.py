"""The `dec` and `dbnd` filters of one monitor. Compiled, since an archiver may thin thousands of fast PVs."""

from typing import Any

import numpy as np

from nlbpm.ca.channels import Channel
from nlbpm.compiled.parts import part

THINNING = np.dtype(
    [
        ("every", "i8"),
        ("counted", "i8"),  # posts since the last that `dec` let through
        ("posts", "i8"),  # the cell's two counts when it was last looked at
        ("alarm_posts", "i8"),
        ("deadband", "f8"),  # negative for none
        ("fraction", "f8"),  # of a relative deadband; otherwise 0
        ("last", "f8"),  # the value that the deadband lies around
        ("deadband_first", "i8"),
    ]
)
_NEVER = -1


def start_thinning(channel: Channel) -> tuple[float, ...]:
    """A row of THINNING. As in base, a deadband does nothing to arrays and text."""
    filters = channel.filters
    deadband, fraction = -1.0, 0.0
    if filters.deadband is not None and channel.is_number_in_store:
        deadband = filters.deadband
        fraction = deadband / 100 if filters.deadband_in_percent else 0.0
    return (
        filters.every,
        0,
        _NEVER,
        _NEVER,
        deadband,
        fraction,
        np.nan,
        filters.deadband_first and deadband >= 0,
    )


@part
def _leaves_deadband(thinning: Any, value: float) -> bool:
    last = thinning["last"]
    if np.isfinite(value) and np.isfinite(last):
        change = abs(value - last)
    elif value == last or (np.isnan(value) and np.isnan(last)):
        change = 0.0
    else:
        change = np.inf
    if change <= thinning["deadband"]:
        return False
    thinning["last"] = value
    if thinning["fraction"] and np.isfinite(value):
        thinning["deadband"] = abs(value) * thinning["fraction"]
    return True


@part
def passes(thinning: Any, cell: Any) -> bool:
    """Whether the newest post is to be sent.

    A change of alarm always is. Base's `dec` may drop it, and a client would then hold a good value for as long as a
    dead input posts nothing more.
    """
    is_first, posts = thinning["posts"] == _NEVER, cell["posts"] - thinning["posts"]
    alarm_changed = bool(cell["alarm_posts"] != thinning["alarm_posts"])
    thinning["posts"], thinning["alarm_posts"] = cell["posts"], cell["alarm_posts"]
    if is_first:
        _leaves_deadband(thinning, cell["value"])
        return True
    if thinning["deadband_first"]:
        if not _leaves_deadband(thinning, cell["value"]):
            return alarm_changed
        posts = 1
    thinning["counted"] += posts
    if thinning["counted"] < thinning["every"]:
        return alarm_changed
    thinning["counted"] %= thinning["every"]
    if thinning["deadband_first"]:
        return True
    return _leaves_deadband(thinning, cell["value"]) or alarm_changed
