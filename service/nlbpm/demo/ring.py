"""The demo's CESR-like ring. `python -m nlbpm.demo.ring config` writes the copy in config/."""

import math
import sys
from pathlib import Path

from nlbpm.simulator.lattice import design_lattice

PREFIX = "DEMO:"
LINEAR_PREFIX = "DEMO:LINEAR:"
_LENGTH = 768.44
_TUNES = (10.556, 9.637)
BPM_NAMES = [f"{number:02}W" for number in range(50)] + [f"{number:02}E" for number in range(49, -1, -1)]
_ROUND_PIPES = 3  # on each side of the interaction point
_GAIN_SPREAD = 0.037
_HEAD = f"""\
# A ring like CESR, and the one that `nlbpm demo` runs. Its length, fractional tunes, noise and chambers follow
# CESR's; the PV names, places, optics and gains are made up. Written by `python -m nlbpm.demo.ring config`.
format: 1
prefix: "{PREFIX}"
state_dir: state/cesr
gains: cesr-gains.yaml
geometries:
  arc: {{preset: cesr-arc}}
  ip: {{preset: cesr-ip}}
inputs:
  button_order: paper
  rate: 10
  turns_rate: 2
  noise: 9
  signals: ["RAW:$(NAME):B1", "RAW:$(NAME):B2", "RAW:$(NAME):B3", "RAW:$(NAME):B4"]
  turns: ["RAW:$(NAME):TBT1", "RAW:$(NAME):TBT2", "RAW:$(NAME):TBT3", "RAW:$(NAME):TBT4"]
limits: {{saturation: 65535}}
optics: {{tune_x: {_TUNES[0]}, tune_y: {_TUNES[1]}}}
bpms:
"""


def write_demo_ring(folder: Path) -> Path:
    """Write cesr.yaml and its gains file, and give the ring file's path."""
    lattice = design_lattice(len(BPM_NAMES), _TUNES)
    ring, gains = _HEAD, "# Made-up gains for cesr.yaml, with the spread of CESR's own.\nformat: 1\ngains:\n"
    for index, name in enumerate(BPM_NAMES):
        (beta_x, beta_y), (phase_x, phase_y) = lattice.beta[:, index], lattice.phase[:, index]
        ring += (
            f"  - {{name: {name}, geometry: {'ip' if int(name[:2]) < _ROUND_PIPES else 'arc'}, "
            f"s: {(index + 0.5) * _LENGTH / len(BPM_NAMES):.2f}, beta_x: {beta_x:.2f}, beta_y: {beta_y:.2f}, "
            f"phase_x: {phase_x:.4f}, phase_y: {phase_y:.4f}}}\n"
        )
        # Not from NumPy's generator, whose numbers may change from one release to the next.
        four = (1 + _GAIN_SPREAD * math.sqrt(2) * math.sin((4 * index + button) ** 2) for button in range(4))
        gains += f"  {name}: [{', '.join(f'{gain:.4f}' for gain in four)}]\n"
    (folder / "cesr-gains.yaml").write_text(gains, encoding="utf-8")
    (folder / "cesr.yaml").write_text(ring, encoding="utf-8")
    return folder / "cesr.yaml"


def write_linear_ring(ring: Path) -> Path:
    """The same ring under another prefix, in linear mode, which nobody may change."""
    keys = f'prefix: "{LINEAR_PREFIX}"\nmode: linear\nwriters: []'
    linear = ring.with_name("linear.yaml")
    linear.write_text(ring.read_text(encoding="utf-8").replace(f'prefix: "{PREFIX}"', keys), encoding="utf-8")
    return linear


if __name__ == "__main__":
    write_demo_ring(Path(sys.argv[1]))
