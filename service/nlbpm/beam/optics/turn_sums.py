"""The kernels that pass over every turn of every BPM. demodulation.py says what each one works out."""

import numpy as np

from nlbpm.arrays import Bools, Floats, Singles
from nlbpm.beam.optics.turn_block import count_usable
from nlbpm.compiled.parts import inlined, summing_entry

SUBTRACTED_TERMS = 6
CACHED_TURNS = 1024  # taken at a time, so that the cost of a turn does not grow with the record


@summing_entry
def project_turns(values: Singles, basis: Singles, sums: Floats) -> None:
    """Two terms of two BPMs at a time share their loads. An odd last one of either is paired with itself."""
    terms, turns = basis.shape
    for start in range(0, turns, CACHED_TURNS):
        count = min(CACHED_TURNS, turns - start)
        for bpm in range(0, len(values), 2):
            next_bpm = min(bpm + 1, len(values) - 1)
            a, b = values[bpm, start:], values[next_bpm, start:]
            for term in range(0, terms, 2):
                next_term = min(term + 1, terms - 1)
                u, v = basis[term, start:], basis[next_term, start:]
                au = av = bu = bv = np.float32(0)
                for turn in range(count):
                    au += a[turn] * u[turn]
                    av += a[turn] * v[turn]
                    bu += b[turn] * u[turn]
                    bv += b[turn] * v[turn]
                sums[bpm, term], sums[bpm, next_term], sums[next_bpm, term], sums[next_bpm, next_term] = (
                    sums[bpm, term] + au,
                    sums[bpm, next_term] + av,
                    sums[next_bpm, term] + bu,
                    sums[next_bpm, next_term] + bv,
                )


@summing_entry
def overlap_terms(usable: Bools, basis: Singles, stretch: Floats, gram: Floats) -> None:
    """`stretch` is room for one BPM's sums over one stretch of turns. Those that have all its turns share them."""
    terms, turns = basis.shape
    for start in range(0, turns, CACHED_TURNS):
        count = min(CACHED_TURNS, turns - start)
        has_shared = False
        for bpm in range(len(usable)):
            good = usable[bpm, start:]
            present = count_usable(good, count)
            is_whole = present == count
            for row in range(terms if present else 0):
                for column in range(row + 1):
                    if is_whole and has_shared:
                        total = stretch[row, column]
                    else:
                        one, other, total = basis[row, start:], basis[column, start:], 0.0
                        for turn in range(count):
                            total += np.float64(one[turn] * np.float32(good[turn])) * other[turn]
                        if is_whole:
                            stretch[row, column] = total
                    gram[bpm, row, column] = gram[bpm, column, row] = gram[bpm, row, column] + total
            has_shared |= is_whole


@summing_entry
def subtract_terms(
    values: Singles, usable: Bools, basis: Singles, coefficients: Floats, left: Singles, squares: Floats
) -> None:
    """One pass takes the offset, the drift and two modes. A mode that is lacking has no size; later terms stay."""
    terms, turns = basis.shape
    for start in range(0, turns, CACHED_TURNS):
        count = min(CACHED_TURNS, turns - start)
        time = basis[1, start:]
        u, v = basis[2 % terms, start:], basis[3 % terms, start:]
        w, z = basis[4 % terms, start:], basis[5 % terms, start:]
        for bpm in range(len(values)):
            data, good, out = values[bpm, start:], usable[bpm, start:], left[bpm, start:]
            sizes, square = coefficients[bpm], np.float32(0)
            offset, drift = _size(sizes, 0), _size(sizes, 1)
            a, b, c, d = _size(sizes, 2), _size(sizes, 3), _size(sizes, 4), _size(sizes, 5)
            for turn in range(count):
                fitted = offset + drift * time[turn] + a * u[turn] + b * v[turn] + c * w[turn] + d * z[turn]
                out[turn] = rest = (data[turn] - fitted) * np.float32(good[turn])
                square += rest * rest
            squares[bpm] += square


@inlined
def _size(sizes: Floats, term: int) -> np.float32:
    return np.float32(sizes[term] if term < len(sizes) else 0.0)


@summing_entry
def fold_turns(values: Singles, window: Singles, folded: Singles) -> None:
    length = folded.shape[1]
    for bpm in range(len(values)):
        out = folded[bpm]
        for start in range(0, len(window), length):
            data, weight = values[bpm, start:], window[start:]
            for turn in range(min(length, len(window) - start)):
                out[turn] += weight[turn] * data[turn]
