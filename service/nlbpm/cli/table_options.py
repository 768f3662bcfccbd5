"""The options that `fit` and `calibrate` share."""

import argparse
import math


def positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def whole(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.strip("[]").split(",")]


def _four_numbers(text: str) -> list[float]:
    try:
        values = [float(word) for word in _words(text)]
    except ValueError:
        values = []
    if len(values) != 4 or not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError(f"{text!r} is not four numbers with commas between them")
    return values


def add_bpm_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("geometry", metavar="GEOMETRY", help="a preset, a geometry file, a map file or a ring file")
    add("--order", help="for a geometry: paper, ABCD, or corners such as '[-x+y,-x-y,+x-y,+x+y]'")
    add("--bpm", metavar="NAME", help="the one BPM to work on")
    add(
        "--noise", type=positive, metavar="SIGMA", help="one signal's noise, for chi2 (else the ring's, or 1)"
    )
    add("--pedestals", type=_four_numbers, metavar="P,P,P,P", help="for a geometry: taken off the signals")


def add_table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--columns", type=_words, metavar="C,C,C,C", help="the buttons' headings, or their numbers from 1")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where the table does not show which")
    add_signal_unit(parser)


def add_signal_unit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--signal-unit",
        type=str.lower,
        choices=("linear", "db", "power"),
        help="amplitudes, levels in dB or dBm, or powers, where the file does not name the unit",
    )
