"""A running IOC with turns, optics and a model, awkward names, and `invalid_value: hold`."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from nlbpm.config.ring import load_ring
from support.live import REPLAYED, TURNS, Rig, button_inputs, write_ring
from support.round_pipe import round_pipe_signals

PREFIX = "SR:C1{"
NAMES = ["BPM:1}", "<b>2;+}", "010", "[4]}"]
X, Y = np.array([6.0, -2.0, 3.0, 1.0]), np.array([3.0, 1.0, -1.0, 0.5])
PHASES, MODEL_PHASES = np.array([0.0, 0.7, 1.8, 2.4]), np.array([0.0, 0.75, 1.7, 2.5])
Q = 1.77e9  # as a Libera's
GAINS = [1.0, 0.98, 1.03, 1.01]


def bpm_inputs(index, current=Q):
    turns = np.arange(128)
    x = X[index] + 0.5 * np.cos(2 * np.pi * 0.23 * turns + PHASES[index])
    y = Y[index] + 0.3 * np.cos(2 * np.pi * 0.37 * turns + PHASES[index])
    scale = current * np.array(GAINS if index == 0 else [1.0] * 4)
    record = scale * round_pipe_signals(x, y) + np.random.default_rng(index).normal(0, 1e4, (128, 4))
    signals = scale * round_pipe_signals(X[index], Y[index])
    return button_inputs(str(index), signals[None]), button_inputs(str(index), record[None], TURNS)


@contextmanager
def live_ring(folder):
    bpms, inputs, kinds = [], {}, {}
    for index, name in enumerate(NAMES):
        signals, turns = bpm_inputs(index)
        inputs |= signals | turns
        kinds |= dict.fromkeys(signals, "ai") | dict.fromkeys(turns, "DOUBLE")
        phase = float(MODEL_PHASES[index])
        model = {"beta_x": 10, "beta_y": 10, "phase_x": phase, "phase_y": phase}
        bpms.append({"name": name, "s": 10 * index, "signals": list(signals), "turns": list(turns), **model})
    (folder / "gains.yaml").write_text(f"format: 1\ngains: {{'{NAMES[0]}': {GAINS}}}\n")
    path = write_ring(
        folder,
        bpms,
        {
            "rate": 5,
            "turns_rate": 5,
            "turns_deadline": 2,
            "deadline": 0.15,
            "stale_after": 5,
            "noise": 500,
            "turns_noise": 1e4,
        },
        prefix=PREFIX,
        gains="gains.yaml",
        invalid_value="hold",
        watch=REPLAYED,
        optics={"tune_x": 0.23, "tune_y": 0.37},
    )
    with Rig(folder) as rig:
        base = rig.base(inputs, rate=5, kind=kinds)
        ioc = rig.ioc(path, [base.port])
        yield SimpleNamespace(
            rig=rig, ring=load_ring(path), base=base, ioc=ioc, ca=rig.client(ioc, prefix=PREFIX)
        )
