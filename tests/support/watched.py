"""Uncalibrated BPMs that differ from their map, and a day in a ring's life, for the watch to judge.

The signals come from closed forms. Positions are complex, as shares of the chamber's half width and half height.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np

import nlbpm
from nlbpm.config.button_order import parse_button_order
from nlbpm.config.keys.limits import Limits
from nlbpm.config.keys.watch import WatchEntry
from nlbpm.pipeline.positions import RingLocator
from nlbpm.pipeline.watch.ring import Watch
from support.chambers import ellipse_signals
from support.round_pipe import disc, round_button_signals, round_pipe_signals

COUNTS, NOISE = 16384, 9.0  # CESR's, in one turn
# For each: the map, the half sizes, and the true BPM.
CHAMBERS = {
    "arc": ("cesr-arc", (45, 25), partial(ellipse_signals, width=92.7, height=51.5, span=26.5)),
    "ip": ("cesr-ip", (40, 40), partial(round_pipe_signals, radius=39, width=23)),
    "sirius": ("sirius-ring", (12, 12), round_button_signals),
}


class WatchedRing:
    def __init__(self, chamber, count, seed=0, gain_error=0.04, noise=NOISE, on_turns=False, **keys):
        """`noise` is what the ring file says, 1 for nothing."""
        preset, self.half, self._truth = CHAMBERS[chamber]
        self.rng = np.random.default_rng(seed)
        self.true_gains = self.rng.normal(1, gain_error, (count, 4))
        same = {"map": nlbpm.load_map(preset), "order": parse_button_order("paper"), "pedestals": (0.0,) * 4}
        same |= {"noise": noise, "turns_noise": noise, "offset": (0.0, 0.0), "roll": 0.0}
        self.bpms = [SimpleNamespace(name=f"B{index}", **same) for index in range(count)]
        self.locator = RingLocator(self.bpms, Limits(min_sum=20 * NOISE))
        self.new_watch = partial(Watch, self.bpms, WatchEntry(**keys), np.ones((count, 4)), on_turns=on_turns)
        self.watch = self.new_watch()
        self._charge = COUNTS / self._truth(0.0, 0.0).mean()

    def anywhere(self, radius=0.5):
        x, y = disc(self.rng, len(self.bpms), radius)
        return x + 1j * y

    def ideal(self, beam):
        """Counts at full current, without noise, for a beam of shape (..., BPMs)."""
        beam = np.asarray(beam) + np.zeros(len(self.bpms))
        return (
            self._charge * self.true_gains * self._truth(self.half[0] * beam.real, self.half[1] * beam.imag)
        )

    def noisy(self, ideal, noise=NOISE):
        return np.rint(ideal + self.rng.normal(0, noise, ideal.shape))

    def read(self, raw, linear=False):
        samples = self.locator.locate(raw, np.zeros(len(raw), np.int64), linear)
        self.watch.check(samples)
        return samples

    def frames(self, ideal, count=1, noise=NOISE):
        """The status after so many frames of the same beam."""
        return [self.read(self.noisy(ideal, noise)) for _ in range(count)][-1].status

    def with_gain(self, buttons, factor):
        """Factors for one button of each BPM."""
        return np.where(np.arange(4) == np.reshape(buttons, (-1, 1)), np.reshape(factor, (-1, 1)), 1.0)


def operation(ring, spells, length=100):
    """Raw frames (length, BPMs, 4) for each spell of ramps, jumps, shaking, decay, losses and attenuator steps."""
    rng, count, time = ring.rng, len(ring.bpms), np.arange(length)[:, None]
    orbit, current, attenuation = ring.anywhere(0.1), 1.0, 1.0
    for spell in range(spells):
        beam, level = np.tile(orbit, (length, 1)), current * np.exp(-rng.uniform(0, 0.3) * time / length)
        target, when = ring.anywhere(0.6), rng.integers(1, length - 20)
        match spell % 8:
            case 0:  # a ramp
                beam += (target - orbit) * np.minimum(time / when, 1)
            case 1:  # a jump
                beam[when:] = target
            case 2 | 3:  # shaking: 5 × 3 mm at CESR, or less
                size = rng.choice([0.01, 0.03, 0.12])
                waves = np.cos(2 * np.pi * rng.random((2, 1, 1)) * time + rng.uniform(0, 7, (2, 1, count)))
                beam += size * (waves[0] + 1j * waves[1])
            case 4:  # a loss, and a refill on another orbit
                level[when:] = np.clip((time[when:] - when - 5) / (length - when - 6), 0, 1)
                beam[when:] = target
            case 5:  # an attenuator step, as the orbit jumps
                step = 2**0.5 if attenuation < 1 else 2**-0.5
                level[when:] *= step
                attenuation *= step
                beam[when:] += ring.anywhere(0.05)
            case 6:  # top-up shots, which kick the beam
                level *= 1 + 0.01 * (time // 10)
                beam[10::10] += ring.anywhere(0.01)
            case 7:  # a slow ramp
                beam += ring.anywhere(0.05) * time / length
        if spell % 8 not in (2, 3):
            orbit = beam[-1]
        current = level[-1, 0]
        jitter = rng.choice([0, 1e-4, 1e-3]) * rng.standard_normal((length, count, 2)).view(complex)[..., 0]
        yield ring.noisy(level[..., None] * ring.ideal(beam + jitter))
