"""The optics read the fit's served arrays and the waveforms as they came, and must find what plain records give."""

from dataclasses import replace

import numpy as np
import pytest

from nlbpm import fit_position
from nlbpm.beam.optics.values import OpticsFault, TurnRecord
from nlbpm.config.ring import load_ring
from nlbpm.config.state import State
from nlbpm.pipeline import turn_fit
from nlbpm.pipeline.phases import make_solver
from nlbpm.pipeline.settings import Settings
from nlbpm.pipeline.shots.fitting import fill_unusable, fit_turns
from nlbpm.pipeline.shots.shot import Shot
from nlbpm.pipeline.shots.watching import with_verdicts
from nlbpm.pipeline.status import Status
from support.live import TURNS, write_ring
from support.round_pipe import round_pipe_signals
from support.turns import CHARGE, NOISE, TUNES, line, orbit, random_phasors, wrapped

BPMS, LENGTH, REFUSED = 6, 400, 4


def noisy_counts():
    """(BPMs, turns, 4). One BPM has no beam for a while."""
    rng = np.random.default_rng(1)
    x, y = (
        place + line(random_phasors(rng, BPMS, 0.2, 0.4), tune, LENGTH)
        for place, tune in zip(orbit(rng, BPMS, 4.0), TUNES, strict=True)
    )
    counts = np.rint(CHARGE / 2 * round_pipe_signals(x, y) + rng.normal(0, NOISE, (BPMS, LENGTH, 4)))
    counts[1, 100:130] = 0
    return counts


@pytest.mark.parametrize("method", ["positions", "buttons"])
@pytest.mark.parametrize(
    ("linear", "units_per_mm", "is_long"), [(False, 1e6, False), (False, 1e-3, True), (True, 1e3, False)]
)
def test_the_fits_arrays_give_the_optics_of_plain_records(
    method, linear, units_per_mm, is_long, tmp_path, monkeypatch
):
    if is_long:
        monkeypatch.setattr(turn_fit, "_LONE_BATCH", LENGTH)
        monkeypatch.setattr(turn_fit, "_MOST_KEPT", 0)
    bpms = [
        {"name": f"b{bpm}", "offset": [1.5, -1.0], "roll": 0.05 * bpm, "turn_offset": bpm % 2}
        for bpm in range(BPMS)
    ]
    optics = {"tune_x": TUNES[0], "tune_y": TUNES[1], "method": method}
    inputs = {"signals": None, "turns": TURNS, "noise": NOISE}
    ring, counts = load_ring(write_ring(tmp_path, bpms, inputs, optics=optics)), noisy_counts()
    waveforms = [list(own.T.astype(">i2", order="C")) for own in counts]
    waveforms[2] = list(counts[2].T)
    waveforms[3] = [*(0.6 * counts[3].T).astype(">f8"), *(0.8 * counts[3].T).astype(">f8")]
    settings = replace(Settings.from_state(ring, State(format=1), np.ones((BPMS, 4))), linear=linear)
    fitted = fit_turns(ring, Shot(waveforms, np.zeros(BPMS, np.int64), 1, 0.0), settings, units_per_mm)
    for served, status in zip(fitted.served, fitted.turn_status, strict=True):
        fill_unusable(served, status, "hold")
    fitted = with_verdicts(fitted, np.where(np.arange(BPMS) == REFUSED, Status.BAD_SIGNAL, Status.OK))

    fit = fit_position(ring.bpms[0].map, counts)
    records = [TurnRecord(*parts) for parts in zip(counts, fit.x, fit.y, fit.q, strict=True)]
    records[REFUSED] = None
    solver = make_solver(ring, ring.optics)
    dense, plain = (solver.from_turns(each, linear) for each in (fitted.records, records))
    for found, expected in zip(dense, plain, strict=True):
        assert found.valid.sum() == BPMS - 1
        assert found.fault[REFUSED] == OpticsFault.NO_DATA
        assert np.nanmax(np.abs(wrapped(found.phase - expected.phase))) < 1e-5
        for name in ("amplitude", "coupling_ratio", "phase_err", "chi2"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=2e-3, nan_ok=True)
