"""Programs that were written against a release keep working."""

from importlib import import_module

import pytest

import nlbpm

RELEASED = {
    "nlbpm.errors": ["InputError"],
    "nlbpm.beam.position": ["fit_position", "linear_position", "Fit", "FitCode"],
    "nlbpm.beam.oscillation": ["fit_oscillation", "Oscillation"],
    "nlbpm.beam.beam_gains": ["gains_from_beam", "BeamGains"],
    "nlbpm.beam.coupling_gains": ["gains_from_coupling", "CouplingGains"],
    "nlbpm.config.geometry": ["load_map"],
}


@pytest.mark.parametrize("home", RELEASED)
def test_the_public_functions_and_their_results_are_where_they_were(home):
    module, (public, *others) = import_module(home), RELEASED[home]
    assert getattr(module, public) is getattr(nlbpm, public)
    assert [name for name in others if not callable(getattr(module, name))] == []
