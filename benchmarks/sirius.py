"""The peer: Sirius's published 15-term correction for its ring BPM, and that BPM's closed form."""

import numpy as np

RADIUS = 12.0
BUTTON_WIDTH = 6.0
# Published by LNLS in lnls-dig/bpm-tests.
# x in mm is the sum of COEFFICIENTS[i][j] · u^(2i + 1) · v^(2j); y is the same with u and v exchanged.
COEFFICIENTS = (
    (8.57433, 4.72785, 4.03599, 2.81406, 9.67341),
    (4.01544, 10.5649, 9.85821, 86.8410),
    (3.94658, 5.27686, 228.462),
    (-1.13980, 95.4920),
    (24.3619,),
)


def _horner(terms, variable):
    """In place, so that a whole polynomial allocates one array."""
    if len(terms) == 1:
        return terms[0]
    total = terms[-1] * variable
    for term in terms[-2:0:-1]:
        total += term
        total *= variable
    total += terms[0]
    return total


def _plane(u, u2, v2):
    position = _horner([_horner(row, v2) for row in COEFFICIENTS], u2)
    position *= u
    return position


def polynomial_position(signals):
    """x and y from signals of shape (n, 4) in the paper's order."""
    c, d, b, a = signals.T
    rising, falling = (a - c) / (a + c), (b - d) / (b + d)
    u, v = (rising - falling) * 0.5, (rising + falling) * 0.5
    u2, v2 = u * u, v * v
    return _plane(u, u2, v2), _plane(v, v2, u2)


def exact_signals(points):
    """Poisson's integral over each button, for beams at x + iy."""
    beam = points[..., None] / RADIUS
    arc = BUTTON_WIDTH / RADIUS
    start, end = (np.exp(1j * (np.radians([225, 315, 135, 45]) + side * arc / 2)) for side in (-1, 1))
    return np.angle((end - beam) / (start - beam)) % (2 * np.pi) / np.pi - arc / (2 * np.pi)
