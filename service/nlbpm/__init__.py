"""Nonlinear beam positions and betatron phase from BPM button signals."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nlbpm.beam.gains.from_beam import gains_from_beam
    from nlbpm.beam.gains.from_coupling import gains_from_coupling
    from nlbpm.beam.optics.oscillation import fit_oscillation
    from nlbpm.beam.position.fit import fit_position, linear_position
    from nlbpm.config.geometry import load_map
    from nlbpm.errors import InputError

__version__ = "0.2.0"
__all__ = [
    "InputError",
    "fit_oscillation",
    "fit_position",
    "gains_from_beam",
    "gains_from_coupling",
    "linear_position",
    "load_map",
]

# Loaded on first use, so that `nlbpm --help` does not wait for Numba.
_HOMES = {
    "InputError": "errors",
    "fit_oscillation": "beam.optics.oscillation",
    "fit_position": "beam.position.fit",
    "gains_from_beam": "beam.gains.from_beam",
    "gains_from_coupling": "beam.gains.from_coupling",
    "linear_position": "beam.position.fit",
    "load_map": "config.geometry",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nlbpm' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"nlbpm.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
