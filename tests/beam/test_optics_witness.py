"""Each BPM against the motion of the ring, and against the model. SOLEIL's optics are pyAT's."""

from dataclasses import replace

import numpy as np
import pytest
import turn_by_turn

from nlbpm.beam.optics.values import ModelOptics, OpticsFault, TurnRecord
from support import optics_cases as cases
from support.machine import built, of_motion
from support.optics_cases import BROKEN, TURNS
from support.turns import line, random_phasors, rms, solver, wrapped


def left_out(mode):
    return {int(bpm): OpticsFault(mode.fault[bpm]).name for bpm in np.flatnonzero(~mode.valid)}


def assert_the_others_are_right(case, modes):
    for plane, mode in enumerate(modes):
        assert mode.tune == pytest.approx(case.truth.tunes[plane], abs=2e-6)
        assert case.pull(plane, mode) < 1.25
        assert np.nanmedian(mode.phase_err) < 6e-3


def with_broken(change):
    case = replace(cases.kicked(), broken=(BROKEN,))
    case.motion[:, BROKEN] = change(case.motion[:, BROKEN], np.random.default_rng(3))
    return case


def missing_turns():
    """Some electronics give zero for a turn that they miss."""
    case, scales = cases.kicked(), np.ones((122, TURNS))
    scales[BROKEN] = np.random.default_rng(3).random(TURNS) > 0.1
    return replace(case, scales=scales, broken=(BROKEN,))


@pytest.mark.parametrize("with_model", [True, False])
@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (cases.dropped_turn, "UNLIKE_RING"),
        (cases.frozen, "UNLIKE_RING"),
        (cases.spurred, "UNLIKE_RING"),
        (lambda: cases.spurred(0.0015), "UNLIKE_RING"),
        (missing_turns, "UNLIKE_RING"),
        (lambda: with_broken(lambda x, rng: x + rng.normal(0, 0.3, x.shape)), "NOISY"),
        (lambda: with_broken(lambda x, rng: 0 * x), "NO_LINE"),
    ],
    ids=["drops a turn", "freezes", "spur", "farther spur", "gives zeros", "noisy", "dead"],
)
def test_a_broken_bpm_is_left_out_alone(make, fault, with_model):
    case = make()
    modes = case.measure(with_model=with_model)
    assert [left_out(mode) for mode in modes] == [{BROKEN: fault}] * 2
    assert_the_others_are_right(case, modes)


def test_spikes_are_clipped_and_their_bpm_is_kept():
    for spiky, clean in zip(cases.spiky().measure(), cases.kicked().measure(), strict=True):
        assert spiky.valid.all()
        assert abs(wrapped(spiky.phase - clean.phase)[BROKEN]) < clean.phase_err[BROKEN]
        assert spiky.phase_err[BROKEN] < 1.2 * clean.phase_err[BROKEN]


@pytest.mark.parametrize("scale", [5**-0.5, 5**0.5])
def test_five_times_too_much_or_too_little_beta_is_a_wrong_scale(scale):
    case = cases.kicked()
    case = replace(case, scales=np.where(np.arange(len(case.healthy)) == BROKEN, scale, 1)[:, None])
    assert [left_out(mode) for mode in case.measure()] == [{BROKEN: "WRONG_SCALE"}] * 2


@pytest.mark.parametrize("make", [cases.kicked, cases.decaying, cases.chromatic, cases.poor_model])
def test_no_healthy_bpm_is_lost(make):
    case = make()
    ring = case.solver()
    for motion in (case.motion, *map(case.readings, range(3))):
        assert [left_out(mode) for mode in ring.from_turns(of_motion(motion))] == [{}, {}]


def misaligned(machine, offsets, signs):
    motion = machine.kicked(TURNS + 8, 0.3)
    shifted = [motion[:, bpm, 4 + offset :][:, :TURNS] for bpm, offset in enumerate(offsets)]
    return of_motion(np.stack(shifted, axis=1) * signs[..., None], np.random.default_rng(4))


@pytest.mark.parametrize("make", [cases.kicked, cases.poor_model])
@pytest.mark.parametrize(
    ("late", "turns", "plane", "flipped"),
    [
        ([40], 1, 0, [90]),
        ([0], -2, 1, [121]),
        (range(60, 95), -1, 1, [7, 8, 9]),
        (range(100, 122), 3, 0, [110]),
    ],
)
def test_turn_offsets_and_reversed_planes_are_found_and_cured(make, late, turns, plane, flipped):
    case = make()
    offsets, signs = np.zeros(122, int), np.ones((2, 122))
    offsets[late], signs[plane, flipped] = turns, -1
    records, ring = misaligned(case.truth, offsets, signs), case.solver()
    found = ring.alignment(records)
    assert (found.turn_offset.tolist(), found.reversed.tolist()) == (offsets.tolist(), (signs < 0).tolist())
    late_faults = dict.fromkeys(late, "OUT_OF_STEP")
    modes = ring.from_turns(records)
    assert left_out(modes[plane]) == dict.fromkeys(flipped, "REVERSED") | late_faults
    assert left_out(modes[1 - plane]) == late_faults
    cured = case.solver(turn_offset=found.turn_offset).from_turns(records)
    assert (left_out(cured[plane]), left_out(cured[1 - plane])) == (dict.fromkeys(flipped, "REVERSED"), {})
    assert_the_others_are_right(case, cured)


@pytest.mark.parametrize(("longer", "turns"), [(1, 30_000), (3, 30_000), (6, 30_000), (6, 3000)])
def test_a_few_far_longer_records_keep_the_phase_of_the_others(longer, turns):
    rng = np.random.default_rng(5)
    truth = random_phasors(rng, 12, 0.5, 0.5)
    x, y = (line(truth, tune, turns) + rng.normal(0, 0.004, (12, turns)) for tune in (0.224, 0.31))
    ends = np.where(np.arange(12) < longer, turns, 1000)
    records = [TurnRecord(None, x[bpm, :end], y[bpm, :end]) for bpm, end in enumerate(ends)]
    for mode in solver(12, (0.22, 0.31)).from_turns(records):
        assert np.abs(wrapped(mode.phase - np.angle(truth))).max() < 1.5e-3
        assert mode.phase_err.max() < 1e-3


@pytest.mark.parametrize(("synchrotron_tune", "depth"), [(0.002, 0.5), (0.01, 0.5), (0.05, 0.3)])
def test_a_sideband_inside_the_window_is_not_taken_for_a_tune_outside_it(synchrotron_tune, depth):
    case = cases.kicked(np.exp(1j * depth * np.sin(2 * np.pi * synchrotron_tune * np.arange(TURNS))))
    nominal = np.add(built().tunes, [0.03 + synchrotron_tune / 2, 0])
    x_mode, y_mode = solver(122, nominal).from_turns(of_motion(case.readings()))
    assert (np.isnan(x_mode.tune), set(x_mode.fault), y_mode.valid.all()) == (
        True,
        {OpticsFault.NO_TUNE},
        True,
    )


def test_the_lhcs_broken_bpms_are_left_out(real_data):
    """In y, these six read several mm on many turns, where the beam moves by under 2 mm."""
    bunch = turn_by_turn.read_tbt(real_data("lhc-250-turns.sdds")).matrices[0]
    names = bunch.X.index.intersection(bunch.Y.index)
    readings = np.array([bunch.X.loc[names], bunch.Y.loc[names]], dtype=float)
    x_mode, y_mode = solver(len(names), (0.28, 0.31)).from_turns(of_motion(readings))
    broken = "BPM.21L2.B1 BPMWG.A5L3.B1 BPM.17L3.B1 BPM.33L3.B1 BPM.14R7.B1 BPM.23R8.B1"
    assert set(broken.split()) <= set(names[~y_mode.valid])
    for mode in (x_mode, y_mode):
        assert mode.valid.mean() > 0.96
        assert rms(mode.phase_err[mode.valid]) < 0.03


def test_a_block_out_of_step_is_found_from_one_plane_of_a_short_record():
    """As in the SPS: 113 BPMs in one plane, a tune of 0.12, 200 turns and advances 40 mrad from the model's."""
    rng, phase, beta = np.random.default_rng(6), 2 * np.pi * 20.13 * np.arange(113) / 113, np.full(113, 100.0)
    offsets = np.where((np.arange(113) >= 38) & (np.arange(113) < 75), 1, 0)
    x = line(0.2 * np.exp(1j * (phase + rng.normal(0, 0.03, 113) + 2 * np.pi * 0.12 * offsets)), 0.12, 200)
    ring = solver(113, (0.13, 0.18), model=ModelOptics(beta, beta, 0 * beta, 0 * beta, phase, phase))
    found = ring.alignment(of_motion(np.array([x, 0 * x]), rng))
    assert (found.turn_offset.tolist(), found.reversed.any()) == (offsets.tolist(), False)
