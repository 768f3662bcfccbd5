"""What each imperfection of a real BPM does to the position: the error budget of docs/reference/physics.md.

The signals are closed forms, for a round pipe and for an ellipse, both with round buttons.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import nlbpm

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.calibration import COUNTS, NOISE, trials
from support.chambers import ellipse_signals, gaussian_beam
from support.geometries import ARC, PIPE, geometry
from support.round_pipe import round_button_signals

GAIN_ERROR = 0.04
TOLERANCE = 0.1  # mm, of the drawing
GAP = 0.3  # mm, all round a button. The charge parts at its middle, so it adds this much to the diameter.
SAMPLES = 1000


@dataclass
class Case:
    chamber: dict
    buttons: dict
    exact: Callable
    larger_chamber: dict  # arguments of `exact`, for a wall that is TOLERANCE further out
    larger_buttons: dict  # and for buttons with their GAP
    moved_buttons: dict  # and for buttons that are TOLERANCE along the wall
    beam_size: tuple
    shaking: tuple
    places: dict


def circle(radius):
    return radius * np.exp(1j * np.radians(np.arange(0, 360, 15)))


CASES = [
    Case(
        chamber=PIPE,
        buttons={"angle": 45, "diameter": 6},
        exact=round_button_signals,
        larger_chamber={"radius": 12 + TOLERANCE},
        larger_buttons={"diameter": 6 + GAP},
        moved_buttons={"angles": (225, 315, 135, 45) + np.degrees(TOLERANCE / 12) * np.array([1, -1, -1, 1])},
        beam_size=(0.1, 0.01),
        shaking=(2.5, 2),
        places={"pipe, centre": np.zeros(1, complex), "6 mm": circle(6), "9 mm": circle(9)},
    ),
    Case(
        chamber=ARC,
        buttons={"x": 14, "diameter": 23},
        exact=partial(ellipse_signals, is_round=True),
        larger_chamber={"width": 90 + 2 * TOLERANCE, "height": 50 + 2 * TOLERANCE},
        larger_buttons={"span": 23 + GAP},
        moved_buttons={"centre": 14 + TOLERANCE},
        beam_size=(2, 0.1),
        shaking=(5, 3),
        places={"arc, x = 15 mm": np.array([15 + 0j])},
    ),
]


def worst_error(bpm, signals, beams):
    """In µm, at the worst of the beams: the rms over the first axis of `signals`, if there is one more."""
    fit = nlbpm.fit_position(bpm, signals)
    misses = np.abs(fit.x + 1j * fit.y - beams).reshape(-1, len(beams))
    return 1e3 * np.sqrt(np.nanmean(misses**2, axis=0)).max()


def budget(case):
    """Each cause's error at each of the case's places."""
    bpm = geometry(chamber=case.chamber, buttons=case.buttons)
    strips = dict(case.buttons)
    strips["width"] = strips.pop("diameter")
    of_strips = geometry(chamber=case.chamber, buttons=strips)
    _, gain_misses = trials(of_strips, case.exact, (0, 0), case.shaking, 100)
    calibrated = 1 + np.pad(gain_misses, ((0, 0), (1, 0)))[:, None]
    rng = np.random.default_rng(0)
    for place, beams in case.places.items():
        x, y = beams.real, beams.imag
        exact = case.exact(x, y)
        noise = NOISE / COUNTS * case.exact(0, 0).mean() * rng.normal(size=(SAMPLES, *exact.shape))
        signals = {
            "gains of 4% rms": exact * rng.normal(1, GAIN_ERROR, (SAMPLES, 1, 4)),
            "gains from the beam": exact * calibrated,
            "wall 0.1 mm out": case.exact(x, y, **case.larger_chamber),
            "buttons 0.1 mm along": case.exact(x, y, **case.moved_buttons),
            "gap of 0.3 mm": case.exact(x, y, **case.larger_buttons),
            "beam size": gaussian_beam(case.exact, x, y, case.beam_size),
            "noise": exact + noise,
            "numerics": exact,
        }
        errors = {cause: worst_error(bpm, values, beams) for cause, values in signals.items()}
        yield place, errors | {"strips for round buttons": worst_error(of_strips, exact, beams)}


def main():
    columns = dict(column for case in CASES for column in budget(case))
    print(f"{'Error in µm':26}" + "".join(f"{place:>16}" for place in columns))
    for cause in next(iter(columns.values())):
        print(f"{cause:26}" + "".join(f"{errors[cause]:16.3g}" for errors in columns.values()))


if __name__ == "__main__":
    main()
