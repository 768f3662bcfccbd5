"""Gains from the beam for BPMs that are not their maps: the tables of docs/how-to/calibration.md.

The signals are closed forms. Each trial has its own gains (4% rms) and CESR's noise, and is 1,024 turns long.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

import nlbpm
from nlbpm.maps.importing import import_points

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.calibration import trials
from support.chambers import ellipse_signals, gaussian_beam
from support.geometries import PIPE, geometry
from support.round_pipe import round_button_signals, round_pipe_signals

ARC_BPMS = {
    "as its map": ellipse_signals,
    "buttons 15% narrower": partial(ellipse_signals, span=19.55),
    "buttons 15% wider": partial(ellipse_signals, span=26.45),
    "chamber 3% taller": partial(ellipse_signals, height=51.5),
    "chamber 3% smaller": partial(ellipse_signals, width=87.3, height=48.5),
    "round buttons": partial(ellipse_signals, is_round=True),
    "a beam of 2 × 0.1 mm": partial(gaussian_beam, ellipse_signals, size=(2, 0.1)),
}
ARC_ORBITS = [(0, 0), (5, 0), (7, 7), (10, 2), (10, 10), (0, 12), (15, 0), (15, 8)]
UNLIKE = {"angles": (215, 320, 125, 50), "width": (5, 7, 4, 6)}


def rows():
    """The name, map, exact signals, orbit, amplitudes and options of each case."""
    arc, pipe = nlbpm.load_map("cesr-arc"), nlbpm.load_map("sirius-ring")
    for name, exact in ARC_BPMS.items():
        for orbit in ARC_ORBITS:
            yield f"cesr-arc, {name}", arc, exact, orbit, (5, 3), {}
    for orbit in ARC_ORBITS:
        yield "cesr-arc, trusted", arc, ellipse_signals, orbit, (5, 3), {"trust_map": True}
    for size in (2, 1), (1, 0.6), (0.3, 0.2):
        yield "cesr-arc, round buttons", arc, ARC_BPMS["round buttons"], (0, 0), size, {}
    places = zip(*UNLIKE.values(), strict=True)
    unlike = geometry(chamber=PIPE, buttons=[{"angle": angle, "width": width} for angle, width in places])
    round_unlike = partial(round_button_signals, angles=UNLIKE["angles"], diameter=UNLIKE["width"])
    pipes = {
        "sirius-ring, round buttons": (pipe, round_button_signals),
        "sirius-ring, a button 0.1 mm along": (
            pipe,
            partial(round_pipe_signals, angles=(225, 315, 135, 45.48)),
        ),
        "unlike strips, as their map": (unlike, partial(round_pipe_signals, **UNLIKE)),
        "unlike strips, round": (unlike, lambda x, y: round_unlike(x, y) / UNLIKE["width"]),
    }
    for name, (bpm, exact) in pipes.items():
        for orbit in (0, 0), (4, 1), (4, 4):
            yield name, bpm, exact, orbit, (2.5, 2), {}
    for name, noise in ("imported strips, round", 0), ("imported wire scan, round", 1e-3):
        bpm = imported_pipe(noise)
        for orbit in (0, 0), (3, 1):
            yield name, bpm, round_button_signals, orbit, (2.5, 2), {}
    taller = ARC_BPMS["chamber 3% taller"]
    yield "cesr-arc, 3% taller, wrongly trusted", arc, taller, (15, 0), (5, 3), {"trust_map": True}


def imported_pipe(noise):
    """The round pipe's strips on a grid of 1 mm, with that relative noise."""
    x, y = np.mgrid[-8:9, -8:9].astype(float)
    inside = np.hypot(x, y) < 10.5
    phi = round_pipe_signals(x[inside], y[inside])
    return import_points(x[inside], y[inside], phi * np.random.default_rng(0).normal(1, noise, phi.shape)).map


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--only", default="", help="the cases whose names have this in them")
    args = parser.parse_args()
    print(f"{'':38}{'orbit':10}{'motion':12}  stated  largest  rms/stated  differs  failed")
    for seed, (name, bpm, exact, orbit, size, options) in enumerate(rows()):
        if args.only not in name:
            continue
        results, misses = trials(bpm, exact, orbit, size, args.trials, seed, max_error=1, **options)
        valid = np.array([found.valid for found in results])
        errors = np.array([found.errors[1:] / found.gains[1:] for found in results])[valid]
        ratios = np.sqrt(np.mean((misses[valid] / errors) ** 2, axis=0))
        differs = np.mean([found.shape.differs for found in results if found.shape])
        print(
            f"{name:38}{orbit!s:10}{size!s:12}{np.median(errors.max(axis=1)):8.3%}{np.abs(misses[valid]).max():9.3%}"
            f"{ratios.min():6.2f}{ratios.max():6.2f}{differs:9.0%}{(~valid).sum():8}",
            flush=True,
        )


if __name__ == "__main__":
    main()
