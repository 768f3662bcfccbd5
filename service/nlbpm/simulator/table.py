"""The simulator's own PVs, by their names after `SIM:`. The truth is named as the IOC names what it measures."""

from dataclasses import replace

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.simulator.beam import FULL_CURRENT, RF_FREQUENCY, Machine, corrector_names
from nlbpm.simulator.electronics import Fault

FAULT = PvSpec("FAULT", "Fault to inject", Kind.ENUM, states=tuple(Fault.__members__), writable=True)
GAINS = PvSpec("GAINS", "True gains, in the paper's order", length=4, precision=5)
TRIGGER = PvSpec("TRIGGER", "Put anything to fire a shot", Kind.LONG, writable=True)
_PLANES = (("X", "x"), ("Y", "y"))
_STRONGEST_KICK = (-5.0, 5.0)
_MODE_TRUTH = (
    ("PHASE", "betatron phase", "rad"),
    ("ADVANCE", "advance from the BPM before", "rad"),
    ("AMP", "amplitude", "mm"),
    ("COUPLING", "cross-plane amplitude ratio", ""),
    ("COUPLING_PHASE", "cross-plane phase", "rad"),
)


def _setting(name: str, description: str, units: str, limits: tuple[float, float]) -> PvSpec:
    return PvSpec(name, description, units=units, precision=4, limits=limits, writable=True)


AUTO_TRIGGER = _setting("AUTO_TRIGGER", "Time between shots; 0 waits for TRIGGER", "s", (0, 3600))


def controls(machine: Machine) -> dict[PvSpec, float]:
    """Each control of the beam, and its first value."""
    first = {
        _setting("PRETZEL", "Largest x of the pretzel orbit", "mm", (-100, 100)): 15.0,
        _setting("JITTER", "Radius of the frame-to-frame motion", "mm", (0, 10)): 0.05,
        _setting("CURRENT", "Current just after a refill", "mA", (0, 100 * FULL_CURRENT)): FULL_CURRENT,
        _setting("COUPLING", "Size of the normalised coupling", "", (-0.5, 0.5)): 0.05,
        _setting(
            "RF_FREQUENCY", "RF frequency", "Hz", (0.999 * RF_FREQUENCY, 1.001 * RF_FREQUENCY)
        ): RF_FREQUENCY,
        _setting("WEAK_GAIN", "What WEAK_BUTTON leaves of the signal", "", (0, 2)): 0.9,
        PvSpec("BEAM", "Put 0 to lose the beam", Kind.ENUM, states=("lost", "stored"), writable=True): 1.0,
    }
    for plane, (upper, own) in enumerate(_PLANES):
        shaker = _setting(f"SHAKER_{upper}", f"Amplitude in {own} at the largest beta", "mm", (0, 50))
        tune = _setting(f"TUNE_{upper}", f"Fractional tune in {own}", "", (0, 1))
        first |= {
            shaker: float(machine.room.min()),
            replace(tune, precision=6): round(machine.lattice.tunes[plane] % 1, 12),
            _setting(f"SWEEP_{upper}", f"Slow sweep of the orbit in {own}", "mm", (0, 50)): 0.0,
            _setting(f"SEPARATOR_{upper}", f"Largest {own} of the separator's wave", "mm", (-100, 100)): 0.0,
            _setting(f"KICK_{upper}", f"Stray kick in {own}", "mrad", _STRONGEST_KICK): 0.0,
        }
        for name in corrector_names(machine.lattice, plane):
            first[_setting(name, f"Corrector's kick in {own}", "mrad", _STRONGEST_KICK)] = 0.0
    return first


def truth(machine: Machine) -> list[PvSpec]:
    count = len(machine.room)

    def vector(name: str, description: str, units: str = "", length: int = count) -> PvSpec:
        return PvSpec(name, description, length=length, units=units, precision=4)

    specs = [
        vector("ORBIT:X", "True x", "mm"),
        vector("ORBIT:Y", "True y", "mm"),
        vector("ORBIT:XY", "True x then true y, in one update", "mm", 2 * count),
        vector("ORBIT:Q", "True scale factor", "counts"),
        PvSpec("DCCT", "True current", units="mA", precision=3),
        PvSpec("SKIPPED", "Frames and records not sent in time", Kind.LONG),
        vector("ROOM", "Factor on the pretzel and the sweep"),
        vector("SCALES", "What each BPM reads for a motion of 1"),
        PvSpec("MOMENTUM_COMPACTION", "True momentum compaction", precision=6),
        replace(GAINS, length=4 * count),
    ]
    for upper, own in _PLANES:
        size = machine.response[0].size
        specs += [
            *(
                vector(f"OPTICS:{key}_{upper}", f"True {text}, {own}", unit)
                for key, text, unit in _MODE_TRUTH
            ),
            vector(f"OPTICS:BETA_{upper}", f"True beta, {own}", "m"),
            vector(f"OPTICS:DISPERSION_{upper}", f"True dispersion, {own}", "m"),
            PvSpec(f"OPTICS:TUNE_{upper}", f"True fractional tune, {own}", precision=6),
            vector(f"RESPONSE_{upper}", f"Orbit for each corrector's kick, {own}", "mm/mrad", size),
        ]
    return specs
