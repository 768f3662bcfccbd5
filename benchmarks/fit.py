"""The fit's speed: on one thread beside Sirius's polynomial, and on two beside CESR's own rate of turns."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import nlbpm
from sirius import RADIUS, exact_signals, polynomial_position

COUNTS, NOISE = 16384, 9.0  # a centred beam's signal, and its noise in one turn, at CESR
CESR_FITS_PER_SECOND = 100 * 390.13e3


def _noisy(rng, bpm, phi):
    return phi * (COUNTS / bpm.signals(0, 0).mean()) + rng.normal(0, NOISE, phi.shape)


def _best_times(works, rounds):
    """Each work's least CPU time. They take turns, so that all meet the same machine."""
    best = [np.inf] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            start = time.thread_time()
            work()
            best[index] = min(best[index], time.thread_time() - start)
    return best


def _worst_distance_from_minimum(bpm, signals, fit):
    """In mm: how far plain Gauss-Newton steps in NumPy can still move any of the fitted positions."""
    x, y, q = fit.x, fit.y, fit.q
    for _ in range(8):
        phi, (along_x, along_y) = bpm.signals(x, y), bpm.gradient(x, y)
        jacobian = np.stack([q[:, None] * along_x, q[:, None] * along_y, phi], axis=-1)
        misses = (signals - q[:, None] * phi)[..., None]
        step = np.linalg.solve(jacobian.mT @ jacobian, jacobian.mT @ misses)[..., 0]
        x, y, q = x + step[:, 0], y + step[:, 1], q + step[:, 2]
    return float(np.hypot(x - fit.x, y - fit.y).max())


def one_thread(samples=102_400, rounds=50):
    rng = np.random.default_rng(1)
    bpm = nlbpm.load_map("sirius-ring")
    beams = 2 / 3 * RADIUS * np.sqrt(rng.random(samples)) * np.exp(2j * np.pi * rng.random(samples))
    signals = _noisy(rng, bpm, exact_signals(beams))
    uncalibrated = signals * [1.05, 0.95, 0.95, 1.05]
    no_beam = np.abs(rng.normal(0, NOISE, signals.shape))
    fit = nlbpm.fit_position(bpm, signals, NOISE)
    times = _best_times(
        [
            lambda: polynomial_position(signals),
            lambda: nlbpm.fit_position(bpm, signals, NOISE),
            lambda: nlbpm.fit_position(bpm, uncalibrated, NOISE),
            lambda: nlbpm.fit_position(bpm, no_beam, NOISE),
        ],
        rounds,
    )
    polynomial_ns, fit_ns, uncalibrated_ns, no_beam_ns = (1e9 * seconds / samples for seconds in times)
    worst = max(
        _worst_distance_from_minimum(bpm, each, nlbpm.fit_position(bpm, each, NOISE))
        for each in (signals, uncalibrated)
    )
    return {
        "fit_ns": fit_ns,
        "polynomial_ns": polynomial_ns,
        "fit_with_gain_errors_ns": uncalibrated_ns,
        "fit_of_noise_alone_ns": no_beam_ns,
        "valid_fraction": float(fit.valid.mean()),
        "worst_distance_from_minimum_um": 1e3 * worst,
    }


def two_threads(bpms=100, turns=16384, rounds=10):
    """A record from every BPM, each on a 15 mm pretzel with 2 × 1 mm of betatron motion; one in ten is round."""
    rng = np.random.default_rng(2)
    arc, round_pipe = nlbpm.load_map("cesr-arc"), nlbpm.load_map("cesr-ip")
    angles = 2 * np.pi * np.arange(turns)
    records = []
    for index in range(bpms):
        bpm = round_pipe if index % 10 == 0 else arc
        x = 15 * np.sin(0.66 * index) + 2 * np.cos(0.556 * angles + index)
        y = np.cos(0.637 * angles + index)
        records.append((bpm, _noisy(rng, bpm, bpm.signals(x, y))))

    def count_valid(record):
        return np.count_nonzero(nlbpm.fit_position(*record, NOISE).valid)

    valid = sum(map(count_valid, records))
    with ThreadPoolExecutor(2) as pool:
        times = []
        for _ in range(rounds):
            start, cpu_start = time.perf_counter(), time.process_time()
            list(pool.map(count_valid, records))
            times.append((time.perf_counter() - start, time.process_time() - cpu_start))
    seconds, cpu_seconds = min(times)
    rate = bpms * turns / seconds
    return {
        "fraction_of_cesr": rate / CESR_FITS_PER_SECOND,
        "cores": cpu_seconds / seconds,
        "fraction_on_two_cores": 2 * bpms * turns / cpu_seconds / CESR_FITS_PER_SECOND,
        "million_fits_per_second": rate / 1e6,
        "valid_fraction": valid / (bpms * turns),
    }


def main():
    one, two = one_thread(), two_threads()

    def beside_polynomial(work, key):
        print(f"  {work:34}{one[key]:7.1f} ns  {one[key] / one['polynomial_ns']:5.2f} times the polynomial")

    print(
        "One thread, 102,400 noisy samples over two thirds of the radius (at most 2 times, or 2.5 with gain errors)"
    )
    beside_polynomial("Sirius's polynomial in NumPy", "polynomial_ns")
    beside_polynomial("fit_position", "fit_ns")
    beside_polynomial("the same with 5% gain errors", "fit_with_gain_errors_ns")
    beside_polynomial("the same on noise with no beam", "fit_of_noise_alone_ns")
    print(
        f"  {one['valid_fraction']:.2%} valid, all within {one['worst_distance_from_minimum_um']:.2g} µm of the minimum"
    )
    print("Two threads, 100 BPMs × 16,384 turns, both CESR geometries (aim: 1 times CESR's rate)")
    print(
        f"  {two['million_fits_per_second']:.1f} million fits a second, {two['fraction_of_cesr']:.2f} times CESR's "
        f"{CESR_FITS_PER_SECOND / 1e6:.0f} million; {two['valid_fraction']:.2%} valid"
    )
    print(
        f"  {two['cores']:.2f} cores were in use; two whole ones would give {two['fraction_on_two_cores']:.2f} times"
    )


if __name__ == "__main__":
    main()
