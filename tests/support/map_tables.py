"""Tables of the round pipe's closed form, as sites bring them to `nlbpm map import`."""

import numpy as np

from support.round_pipe import SIRIUS_RADIUS, round_pipe_signals


def pipe_points(step=0.4, start=-12.0, **pipe):
    """x, y and φ on a square grid over the pipe, with zeros outside the wall as POISSON writes them."""
    x, y = (z.ravel() for z in np.meshgrid(*[np.round(np.arange(start, 12.01, step), 9)] * 2))
    inside = np.hypot(x, y) < SIRIUS_RADIUS - 1e-6
    return x, y, round_pipe_signals(x * inside, y * inside, **pipe) * inside[:, None]


def poisson_text(step=0.4, volts=10):
    """Button 1 at some voltage, in cm, under a title and a line of units, beside columns of the field."""
    x, y, phi = pipe_points(step)
    head = [
        "Fields for a rectangular area with corners at:",
        "(Xmin,Ymin) = (-1.2,-1.2)",
        "(Xmax,Ymax) = (1.2,1.2)",
        f"X and Y increments:    {24 / step:.0f}    {24 / step:.0f}",
        "",
        "      X             Y              Ex            Ey           |E|            V",
        "     (cm)          (cm)          (V/cm)        (V/cm)        (V/cm)         (V)",
    ]
    rows = zip(x / 10, y / 10, volts * phi[:, 0], strict=True)
    return (
        "\n".join(
            head + [f" {a:13.5f} {b:13.5f} {-v:13.6E} {v:13.6E} {abs(v):13.6E} {v:13.6E}" for a, b, v in rows]
        )
        + "\n"
    )
