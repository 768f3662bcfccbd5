"""A beam of some size, against exact signals summed over a Gaussian."""

import numpy as np
import pytest

import nlbpm
from nlbpm.config.ring import load_ring
from nlbpm.maps.beam_size import with_beam_size
from nlbpm.maps.importing import import_points
from nlbpm.maps.store import save_map
from support.chambers import ellipse_signals, gaussian_beam
from support.geometries import PIPE, geometry
from support.round_pipe import disc, round_button_signals, round_pipe_signals

RING = """\
format: 1
prefix: "R:"
geometries: {arc: {preset: cesr-arc, beam_size: [2, 0.1]}}
inputs: {button_order: ABCD, rate: 10, signals: ["$(NAME):A", "$(NAME):B", "$(NAME):C", "$(NAME):D"]}
bpms:
  - {name: ONE, geometry: arc}
  - {name: TWO, geometry: arc, beam_size: [0, 0]}
  - {name: THREE, geometry: arc}
"""


def errors(bpm, exact, size, x, y):
    fit = nlbpm.fit_position(bpm, gaussian_beam(exact, x, y, size))
    return np.hypot(fit.x - x, fit.y - y)


def test_a_flat_beam_on_the_pretzel_is_within_two_microns_where_a_point_is_a_quarter_of_a_mm_off():
    x, y = np.meshgrid(np.linspace(-25, 25, 21), np.linspace(-12, 12, 7))
    assert (
        errors(geometry(preset="cesr-arc", beam_size=[2, 0.1]), ellipse_signals, (2, 0.1), x, y).max() < 2e-3
    )
    as_point = errors(nlbpm.load_map("cesr-arc"), ellipse_signals, (2, 0.1), 15.0, 0.0)
    assert as_point == pytest.approx(0.24, abs=0.01)


@pytest.mark.parametrize(("size", "radius"), [((0.3, 0.9), 8), ((0.12, 0.01), 9.6), ((0.5, 0.5), 9.6)])
def test_tall_thin_and_round_beams_between_round_buttons(size, radius):
    bpm = geometry(chamber=PIPE, buttons={"angle": 45, "diameter": 6}, beam_size=size)
    assert errors(bpm, round_button_signals, size, *disc(np.random.default_rng(0), 300, radius)).max() < 2e-3


def test_a_beam_whose_tails_are_in_the_wall_is_not_trusted():
    bpm = geometry(chamber=PIPE, buttons={"angle": 45, "diameter": 6}, beam_size=(0.3, 0.9))
    assert bpm.trusted([9.6, 0, 0], [0, 8.5, 9.6]).tolist() == [True, True, False]


def imported(normalised):
    x, y = (z.ravel() for z in np.meshgrid(*[np.arange(-8, 8.1, 0.5)] * 2))
    phi = round_pipe_signals(x, y)
    return import_points(x, y, phi / phi.sum(axis=1, keepdims=True) if normalised else phi).map


def test_an_imported_map_takes_a_beam_size_unless_it_is_normalised_to_its_sum():
    bpm = with_beam_size(imported(False), (0.8, 0.3))
    assert errors(bpm, round_pipe_signals, (0.8, 0.3), *disc(np.random.default_rng(1), 100, 4.5)).max() < 2e-3
    with pytest.raises(nlbpm.InputError, match="normalised to their sum"):
        with_beam_size(imported(True), (0.8, 0.3))


def test_a_map_file_is_never_averaged_twice(tmp_path):
    bpm, path = geometry(preset="cesr-arc", beam_size=[2, 0.1]), str(tmp_path / "arc.npz")
    save_map(bpm, path)
    assert geometry(map=path).identity == geometry(map=path, beam_size=[2, 0.1]).identity == bpm.identity
    with pytest.raises(nlbpm.InputError, match=r"already that of a beam of 2 × 0\.1 mm"):
        geometry(map=path, beam_size=[1, 0.1])


def test_a_bpm_overrides_its_geometrys_size_and_linear_mode_stays(tmp_path):
    (tmp_path / "ring.yaml").write_text(RING)
    one, two, three = (bpm.map for bpm in load_ring(tmp_path / "ring.yaml").bpms)
    assert one is three
    assert one.identity != two.identity == nlbpm.load_map("cesr-arc").identity
    assert (one.beam_size, one.kx, one.ky) == ((2, 0.1), two.kx, two.ky)


@pytest.mark.parametrize(
    ("size", "words"),
    [("[200, 20]", "is rms, in mm"), ("[18, 1]", "is rms, in mm"), ("[-1, 1]", "0"), ("2", "list")],
)
def test_a_wrong_size_is_named_with_its_line(tmp_path, size, words):
    (tmp_path / "ring.yaml").write_text(RING.replace("[0, 0]", size))
    with pytest.raises(nlbpm.InputError, match=rf"line 7.*beam_size.*{words}"):
        load_ring(tmp_path / "ring.yaml")
