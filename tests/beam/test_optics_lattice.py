"""Broad lines, driven motion, β from phase and close tunes, against pyAT's optics of SOLEIL."""

from dataclasses import replace

import numpy as np
import pytest

from nlbpm.beam.optics.values import Driven, ModelOptics, OpticsFault, Tunes
from nlbpm.config.model_optics import read_model_optics
from support import optics_cases as cases
from support.machine import built, design, of_motion
from support.optics_cases import TURNS
from support.turns import line, rms, solver, wrapped


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (cases.drifting, 2.6e-3),
        (cases.chromatic, 8e-3),
        (cases.off_energy, 3e-3),
        (cases.decaying, 15e-3),
        (cases.decohering, 1.3e-3),
    ],
)
def test_a_broad_line_gives_the_advances_with_honest_errors(make, limit):
    case = make()
    for plane, mode in enumerate(case.measure()):
        assert mode.valid.all()
        assert rms(case.advance_errors(plane, mode.phase)) < limit
        assert case.pull(plane, mode) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("distances", [(-0.01, 0.01), (0.025, -0.004)])
def test_driven_motion_gives_the_free_optics(distances):
    case = cases.shaken(distances)
    for plane, mode in enumerate(case.measure()):
        assert (mode.driven, mode.tune) == (
            Driven.CORRECTED,
            pytest.approx(case.driven_tunes[plane], abs=1e-6),
        )
        assert rms(case.advance_errors(plane, mode.phase)) < 2.6e-3
        assert rms(mode.beta / case.truth.beta[plane] - 1) < 0.005


def test_without_an_exciter_driven_motion_is_said_to_look_so_and_a_kick_is_not():
    case = cases.shaken()
    for plane, mode in enumerate(case.measure(with_model=False)):
        assert mode.driven == Driven.LOOKS_DRIVEN
        assert rms(case.advance_errors(plane, mode.phase)) > 0.015
    assert {mode.driven for mode in cases.kicked(np.exp(-np.arange(TURNS) / 3000)).measure()} == {Driven.NO}


def test_without_its_free_tune_a_plane_has_no_free_optics():
    case = cases.shaken()
    tunes = Tunes(free_y=case.truth.tunes[1])
    x_mode, y_mode = case.solver().from_turns(of_motion(case.readings()), tunes=tunes)
    assert (set(x_mode.fault), y_mode.valid.all()) == ({OpticsFault.NO_FREE_OPTICS}, True)


def test_beta_from_phase_ignores_the_scales_gains_from_the_elements_and_has_an_honest_error():
    case, errors = cases.wrong_scales(), []
    for bpms_only in (False, True):
        ring = solver(122, case.line_tunes, model=cases.model_of(design(), bpms_only=bpms_only))
        shots = [ring.from_turns(of_motion(case.readings(seed))) for seed in range(3)]
        from_amplitude, beta, stated = (
            np.array([[getattr(mode, name) for mode in modes] for modes in shots]) / case.truth.beta
            for name in ("beta", "beta_phase", "beta_phase_err")
        )
        assert rms(from_amplitude - 1) > 0.05
        assert 0.7 < rms((beta - 1) / stated) < 1.3
        errors.append(rms(beta - 1))
    assert errors[0] < min(0.005, 0.8 * errors[1])


def test_beta_from_phase_is_not_given_where_all_advances_are_near_pi():
    phase, beta = np.pi * np.arange(12) + 1e-3 * np.sin(np.arange(12)), np.full(12, 10.0)
    motion = np.array([line(0.3 * np.exp(1j * phase), tune, TURNS) for tune in (0.2, 0.3)])
    ring = solver(12, (0.2, 0.3), model=ModelOptics(beta, beta, 0 * beta, 0 * beta, phase, phase))
    for mode in ring.from_turns(of_motion(motion, np.random.default_rng(1))):
        assert np.isfinite(mode.beta).all()
        assert np.isnan([mode.beta_phase, mode.beta_phase_err]).all()


@pytest.mark.parametrize(("skew", "turns"), [(0.0, 1024), (0.0, 128), (5e-3, 1024), (5e-3, 200)])
def test_close_tunes_are_parted_also_in_a_short_record_and_with_gamma_under_0_9(skew, turns):
    case = cases.close_tunes(skew)
    assert not skew or case.truth.twiss.gamma[0] < 0.9
    for mode in replace(case, motion=case.motion[..., :turns]).measure():
        error = mode.cbar12 - (case.truth.cbar12 if skew else 0)
        assert rms(error) < 0.006
        assert 0.5 < rms(error / mode.cbar_err) < 1.5


def test_the_spectrum_has_the_line_at_its_tune_and_size_on_either_side_of_the_half_integer():
    motion = np.array([line(np.full(9, 0.3), tune, 1000) for tune in (0.25, 0.64)])
    for mode, tune in zip(solver(9, (0.24, 0.65)).from_turns(of_motion(motion)), (0.25, 0.64), strict=True):
        peak = mode.spectrum.amplitudes.argmax()
        assert (mode.spectrum.tunes[peak], mode.spectrum.amplitudes[peak]) == pytest.approx(
            (tune, 0.3), rel=2e-3
        )


@pytest.mark.parametrize("make", [cases.kicked, cases.shaken])
@pytest.mark.parametrize("first", [20, 70])
def test_the_ring_may_start_at_another_bpm_than_the_table(make, first, tmp_path):
    """The exciter lies between BPMs 41 and 42."""
    case, order = make(), np.roll(np.arange(122), -first)
    table = design().write_table(tmp_path / "twiss.tfs")
    exciter = "SHAKER" if case.driven_tunes else None
    model = read_model_optics(table, [design().names[bpm] for bpm in order], (exciter, exciter))
    readings = case.readings()
    readings = np.concatenate([readings[:, first:, :-1], readings[:, :first, 1:]], axis=1)
    modes = solver(122, case.line_tunes, model=model).from_turns(of_motion(readings), tunes=case.tunes)
    for plane, mode in enumerate(modes):
        beat = built().phase[plane] - design().phase[plane]
        beat[:first] += 2 * np.pi * (built().tunes - design().tunes)[plane]
        assert np.abs(wrapped(mode.advance_error[1:] - np.diff(beat[order]))).max() < 0.01
        assert rms(mode.beta_phase / built().beta[plane, order] - 1) < 0.007
