"""The coupling between buttons at one frequency, from a network analyser's four-port Touchstone file."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from nlbpm.arrays import Complexes, Floats
from nlbpm.errors import InputError
from nlbpm.files.hints import quoted
from nlbpm.files.text import read_text

MAX_CHARACTERS = 100_000_000
# Each field of the option line, in the order that scikit-rf insists on, with its default first.
_OPTIONS = (("ghz", "mhz", "khz", "hz"), ("s", "y", "z", "h", "g"), ("ma", "db", "ri"))
_MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def is_touchstone(path: Path) -> bool:
    return re.fullmatch(r"\.(s\d+p|ts)", path.suffix, re.IGNORECASE) is not None


def parse_frequency(text: str) -> float:
    """In Hz, from such as 500MHz, 0.5 GHz or 5e8."""
    found = re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *([kmg]?)(hz)?", text.strip().lower())
    if not found:
        raise InputError(f"{quoted(text)} is no frequency; write it as 500MHz, or in Hz")
    return float(found[1]) * _MULTIPLES[found[2]]


def read_touchstone(path: Path, frequency: float) -> Floats:
    """|Sᵢⱼ|, 4 × 4 in the ports' order, interpolated between the nearest two frequencies."""
    frequencies, matrices = _sweep(path)
    if matrices.shape[1:] != (4, 4):
        raise InputError(f"{path}: four buttons need a four-port file, and this has {matrices.shape[-1]}")
    if not len(frequencies) or (np.diff(frequencies) <= 0).any():
        raise InputError(f"{path}: the file needs rows of data, in order of rising frequency")
    low, high = frequencies[0], frequencies[-1]
    if not low * (1 - 1e-9) <= frequency <= high * (1 + 1e-9):
        sweep = f"{low / 1e6:g} to {high / 1e6:g} MHz"
        raise InputError(f"{path}: {frequency / 1e6:g} MHz is outside the file's sweep, {sweep}")
    # Magnitudes, since a cable's phase can turn far from one point to the next.
    sizes = np.abs(matrices).reshape(-1, 16)
    matrix = np.array([np.interp(frequency, frequencies, column) for column in sizes.T]).reshape(4, 4)
    if (largest := np.fmax.reduce(matrix[~np.eye(4, dtype=bool)])) > 1:
        remedy = "check that the line with # gives the numbers' form: DB, MA or RI"
        raise InputError(f"{path}: {largest:.3g} is more than a passive coupling can be; {remedy}")
    return matrix


def _tidied(text: str, path: Path) -> str:
    """Without comments, with decimal points, and with the option line in full."""
    lines = [line.partition("!")[0].strip() for line in text.split("\n")]
    has_points = any("." in line for line in lines if not line.startswith(("#", "[")))
    if not has_points:
        lines = [line.replace(",", ".") for line in lines]
    is_version_1 = not any(line.startswith("[") for line in lines)
    for at, line in enumerate(lines):
        if line.startswith("#"):
            lines[at] = _full_options(line, f"{path}, line {at + 1}")
        elif is_version_1 and re.search(r"[^-+.\deE\s]", re.sub(r"(?i)nan|inf", "", line)):
            remedy = "a comment starts with !, and only spaces part the numbers"
            raise InputError(f"{path}, line {at + 1}: {quoted(line)} is no row of numbers; {remedy}")
    return "\n".join(lines)


def _full_options(line: str, where: str) -> str:
    words = line[1:].lower().split()
    fields = [next((word for word in words if word in choices), choices[0]) for choices in _OPTIONS]
    resistance = [word for word in words if word not in fields] or ["r", "50"]
    if resistance[0] != "r":
        raise InputError(f"{where}: {quoted(resistance[0])} is no Touchstone option")
    return " ".join(["#", *fields, *resistance])


def _sweep(path: Path) -> tuple[Floats, Complexes]:
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise InputError("Touchstone files need scikit-rf: pip install 'nlbpm[rf]'") from None

    # skrf.Network would first try to unpickle the file, which runs whatever code it holds.
    stream = io.StringIO(_tidied(read_text(path, MAX_CHARACTERS), path))
    stream.name = path.name.lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            frequencies, matrices = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # The parser raises whatever a damaged file happens to cause.
        cause = "it may be cut short, or have another number of ports than its name says"
        raise InputError(
            f"{path}: this is not a whole Touchstone file; {cause} ({str(error).strip()})"
        ) from None
    return np.asarray(frequencies, np.float64), np.asarray(matrices, np.complex128)
