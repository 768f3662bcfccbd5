"""The figures of docs/reference/watch.md: false alarms, steps, drifts and the time for a frame.

python benchmarks/watch.py [FRAMES]    # FRAMES of single BPMs without a fault; ten million if left out
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from nlbpm.pipeline.status import Status
from support.watched import CHAMBERS, NOISE, WatchedRing, operation

BPMS = 500


def false_alarms(chamber, frames, noise, gain_error=0.04):
    ring = WatchedRing(chamber, BPMS, seed=int(noise), gain_error=gain_error, noise=noise)
    alarmed, largest, count = np.zeros(BPMS, bool), 0.0, 0
    for spell in operation(ring, -(-frames // (100 * BPMS))):
        for raw in spell:
            ring.read(raw)
            alarmed |= (ring.watch.levels > 0) | ring.watch.repeating
            largest, count = max(largest, np.abs(ring.watch.changes).max()), count + BPMS
    given = "given" if noise > 1 else "not given"
    print(
        f"{chamber:7} gains {gain_error:.0%} off, noise {given:9}: {alarmed.sum()} of {BPMS} BPMs ever alarmed"
        f" in {count:,} frames; largest GAIN_CHANGE {largest:.2%}"
    )


def steps(chamber, motion):
    """The share of places and buttons within half the radius at which a step is caught."""
    found = []
    for factor, frames, status in (
        (0.9, 1, Status.BAD_SIGNAL),
        (0.98, 3, Status.POOR_FIT),
        (0.99, 30, Status.POOR_FIT),
    ):
        ring = WatchedRing(chamber, 4 * BPMS)
        orbit, heading = ring.anywhere(), np.exp(2j * np.pi * ring.rng.random(4 * BPMS))
        weak = ring.with_gain(np.arange(4 * BPMS) % 4, factor)
        for frame in range(-30, frames):
            moved = {
                "at rest": 0,
                "jittering": 0.0012 * np.exp(2.4j * frame),
                "ramping": 0.001 * frame * heading,
                "shaking": 0.025 * (np.cos(3.5 * frame) + 1j * np.cos(4 * frame)),
            }[motion]
            seen = ring.frames(ring.ideal(orbit + moved) * (weak if frame >= 0 else 1))
        found.append(f"{1 - factor:.0%}: {np.mean((seen >= status) & (ring.watch.levels > 0)):.1%}")
    print(f"{chamber:7} steps, beam {motion}: {', '.join(found)}")


def drift(chamber, wander):
    """An hour at 1 Hz. The watch has no clock, so a faster rate only gives it more samples."""
    ring = WatchedRing(chamber, BPMS)
    orbit, buttons, heading = ring.anywhere(), np.arange(BPMS) % 4, ring.anywhere(1)
    for frame in range(3600):
        if frame % 10 == 0:
            ideal = ring.ideal(orbit + wander * heading / np.abs(heading) * np.sin(frame / 100))
        ring.frames(ideal * ring.with_gain(buttons, 1 - 0.05 * frame / 3599))
    levels = ring.watch.levels
    print(
        f"{chamber:7} drift of 5%, orbit wandering by {wander:.1%} of the radius:"
        f" {np.mean(levels > 0):.1%} flagged, {np.mean(levels > 1):.1%} INVALID"
    )


def speed():
    ring = WatchedRing("ip", 100)
    orbit = ring.anywhere()
    for motion, size in (("at rest", 0), ("shaking", 0.12)):
        time_ = np.arange(3000)[:, None]
        raw = ring.noisy(ring.ideal(orbit + size * (np.cos(3.5 * time_) + 1j * np.cos(4 * time_))))
        status, fitting, watching = np.zeros(100, np.int64), [], []
        for frame in raw:
            start = time.perf_counter()
            samples = ring.locator.locate(frame, status, False)
            fitted = time.perf_counter()
            ring.watch.check(samples)
            fitting.append(fitted - start)
            watching.append(time.perf_counter() - fitted)
        fit, watch = 1e6 * np.median(fitting), 1e6 * np.median(watching)
        print(
            f"100 BPMs, beam {motion}: {watch:.1f} µs a frame, {watch / fit:.2f} of the positions' {fit:.0f} µs"
        )


def main():
    frames = int(float(sys.argv[1])) if len(sys.argv) > 1 else 10_000_000
    speed()
    for chamber in CHAMBERS:
        for noise in (NOISE, 1.0):
            false_alarms(chamber, frames // (2 * len(CHAMBERS)), noise)
        false_alarms(chamber, frames // 20, NOISE, gain_error=0.1)
        for motion in ("at rest", "jittering", "ramping", "shaking"):
            steps(chamber, motion)
        for wander in (0, 0.01):
            drift(chamber, wander)


if __name__ == "__main__":
    main()
