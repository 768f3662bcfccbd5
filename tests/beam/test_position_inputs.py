"""What the fit does with bad signals, and with arrays of every shape and type."""

import numpy as np
import pytest

import nlbpm
from nlbpm.beam.position.fit import FitCode, RingFitter
from nlbpm.maps.presets import PRESETS
from support.round_pipe import disc, round_pipe_signals

MEASUREMENTS = ("x", "y", "q", "chi2", "residual", "x_err", "y_err")


@pytest.fixture(scope="module")
def bpm():
    return nlbpm.load_map("sirius-ring")


@pytest.mark.parametrize("linear", [False, True])
def test_a_bad_sample_is_flagged_alone(bpm, linear):
    bad = [[0] * 4, [-1] * 4, [1, 1, 1, -5], [1, 0, 1, 1], [np.nan, 1, 1, 1], [1, np.inf, 1, 1], [1e308] * 4]
    signals = np.tile(round_pipe_signals(1, 2), (140, 1))
    places = np.arange(len(bad)) * 21
    signals[places] = bad
    fit = nlbpm.fit_position(bpm, signals, linear=linear)
    assert (fit.code[places] == FitCode.BAD_SIGNAL).all()
    np.testing.assert_array_equal(np.flatnonzero(~fit.valid), places)
    for name in MEASUREMENTS:
        np.testing.assert_array_equal(np.isfinite(getattr(fit, name)), fit.valid)
    assert np.ptp(fit.x[fit.valid]) < 1e-12


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("linear", [False, True])
def test_a_beam_outside_the_trusted_region_is_flagged(preset, linear):
    bpm = nlbpm.load_map(preset)
    x, y = bpm.grid.nodes(bpm.potentials.shape)
    x, y = x + 0.4 * bpm.grid.dx, y + 0.3 * bpm.grid.dy
    signals = bpm.signals(x, y)[~bpm.trusted(x, y)]
    signals = signals[(signals > 0).all(axis=-1)]
    assert len(signals) > 1000
    assert (nlbpm.fit_position(bpm, signals, linear=linear).code == FitCode.OUT_OF_RANGE).all()


def test_signals_of_any_size_and_sign_never_raise_and_never_give_half_a_result(bpm):
    rng = np.random.default_rng(1)
    wild = rng.integers(0, 2**64, (20000, 4), dtype=np.uint64).view(float)
    signals = np.concatenate([wild, 10 ** rng.uniform(-3, 0, (20000, 4)), np.full((1, 4), 5e-324)])
    for masked in (None, 2):
        fit = nlbpm.fit_position(bpm, signals, masked=masked)
        assert bpm.trusted(fit.x, fit.y, masked)[fit.valid].all()
        for name in MEASUREMENTS:
            np.testing.assert_array_equal(np.isfinite(getattr(fit, name)), fit.valid, err_msg=name)


def test_noise_with_no_beam_is_no_position(bpm):
    noise = np.abs(np.random.default_rng(2).normal(0, 9, (5000, 4)))
    assert nlbpm.fit_position(bpm, noise, 9).valid.mean() < 0.002


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e12, 1e30])
def test_the_signals_unit_does_not_matter(bpm, scale):
    fit = nlbpm.fit_position(bpm, scale * round_pipe_signals(4, -3), 1e-4 * scale)
    assert (fit.x, fit.y, fit.q / scale) == pytest.approx((4, -3, 1), abs=1e-3)


def test_shapes_types_and_layouts(bpm):
    counts = np.rint(2e5 * round_pipe_signals(*disc(np.random.default_rng(3), 24, 3)))
    expected = nlbpm.fit_position(bpm, counts).x
    frozen = counts.copy()
    frozen.setflags(write=False)
    forms = [counts.astype(kind) for kind in ("u2", ">i4", "f4")]
    forms += [frozen, counts.tolist(), np.asfortranarray(counts), counts.repeat(2, axis=0)[::2]]
    for form in forms:
        np.testing.assert_array_equal(nlbpm.fit_position(bpm, form).x, expected)
    np.testing.assert_array_equal(
        nlbpm.fit_position(bpm, counts.reshape(2, 12, 4)).x, expected.reshape(2, 12)
    )
    assert nlbpm.fit_position(bpm, counts[0]).x.shape == ()
    assert nlbpm.fit_position(bpm, counts[:0]).valid.shape == (0,)
    assert nlbpm.fit_position(bpm, np.ma.masked_equal(counts[:2], counts[0, 0])).valid.tolist() == [
        False,
        True,
    ]


def test_threads_give_the_same_result(bpm):
    signals = round_pipe_signals(*disc(np.random.default_rng(4), 50001, 11.5))
    one, two = (nlbpm.fit_position(bpm, signals, threads=threads) for threads in (1, 2))
    for name in (*MEASUREMENTS, "code"):
        np.testing.assert_array_equal(getattr(one, name), getattr(two, name))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"signals": np.ones((4, 5))}, "last axis"),
        ({"signals": np.ones(4, complex)}, "real numbers"),
        ({"sigma": 0}, "positive"),
        ({"sigma": np.nan}, "positive"),
        ({"masked": 4}, "0 to 3"),
        ({"threads": 0}, "at least 1"),
    ],
)
def test_a_wrong_argument_is_named(bpm, arguments, words):
    with pytest.raises(nlbpm.InputError, match=words):
        nlbpm.fit_position(bpm, **{"signals": np.ones(4), **arguments})


def test_a_ring_refuses_a_mask_that_is_no_button(bpm):
    fit, _ = RingFitter([bpm] * 3).fit(np.ones((3, 4)), np.ones(3), np.array([4, -1, -2], np.int8))
    assert fit.code.tolist() == [FitCode.BAD_SIGNAL, FitCode.OK, FitCode.BAD_SIGNAL]


def test_difference_over_sum_is_nan_where_the_sum_is_unusable(bpm):
    x, y = nlbpm.linear_position(bpm, [[0, 0, 0, 0], [1, 1, 1, -9], [np.inf, 1, 1, 1], [1, 3, 1, 3]])
    np.testing.assert_array_equal(x, [np.nan, np.nan, np.nan, bpm.kx / 2])
    np.testing.assert_array_equal(y, [np.nan, np.nan, np.nan, 0])
