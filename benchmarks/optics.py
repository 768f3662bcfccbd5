"""The optics beside CERN's omc3 on the same shots, with pyAT's optics as the truth.

    python -m venv omc3 && omc3/bin/pip install omc3
    python benchmarks/optics.py --omc3 omc3/bin/python [--lhc SHOT.sdds]

omc3 gets the help that an expert would give it: the true size of the quadrupoles' errors, a tune limit that costs it no
healthy BPM and, after a kick, only the turns that have motion. On the LHC's shot it has its defaults.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import turn_by_turn

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import optics_cases as cases
from support.lattice import at
from support.machine import EXCITER, of_motion
from support.turns import rms, solver, wrapped

PEER = Path(__file__).parent / "peers" / "omc3_optics.py"
LHC_TUNES = (0.270, 0.322)
ROWS = (
    ("Healthy, tracked with sextupoles", cases.tracked, ("advance", "beta", "beta_phase")),
    ("A kick that decays in 60 turns", cases.decaying, ("advance",)),
    ("A large kick that decoheres", cases.decohering, ("advance",)),
    ("The tune drifts by 0.01", cases.drifting, ("advance",)),
    ("Chromaticity 6, synchrotron tune 0.002", cases.chromatic, ("advance",)),
    ("A shaker 0.01 off the tune", cases.shaken, ("advance", "beta", "beta_phase")),
    ("BPM scales 3% wrong", cases.wrong_scales, ("beta", "beta_phase")),
    ("Quadrupoles 0.5% wrong", cases.poor_model, ("beta", "beta_phase")),
    ("A BPM drops a turn", cases.dropped_turn, ("advance",)),
    ("A BPM freezes", cases.frozen, ("advance",)),
    ("Ten spikes of 5 mm", cases.spiky, ("advance",)),
    ("A spur of 1 mm, 0.001 from a line of 0.1 mm", cases.spurred, ("advance",)),
    ("C̄₁₂ of 0.1, tunes 0.005 apart", cases.coupled, ("cbar12",)),
    ("No coupling, tunes 0.005 apart", cases.close_tunes, ("cbar12",)),
)
OMC3_OPTIONS = {
    cases.decaying: {"turns": [0, 100], "window": "rectangle", "tolerance": 0.02},
    cases.decohering: {"turns": [0, 200], "window": "rectangle"},
    cases.coupled: {"tolerance": 0.002},
    cases.close_tunes: {"tolerance": 0.002, "turns": [0, 600]},
}
UNITS = {
    "advance": ("advance, mrad", 1e3),
    "beta": ("β from amplitude, %", 100),
    "beta_phase": ("β from phase, %", 100),
    "cbar12": ("C̄₁₂, in 0.001", 1e3),
}


@dataclass
class Result:
    """Arrays are (planes, BPMs), with NaN where a BPM is left out."""

    phase: np.ndarray
    beta: np.ndarray
    beta_phase: np.ndarray
    cbar12: np.ndarray
    cpu: float


def ours(optics, readings, tunes=()):
    records = of_motion(readings)
    started = time.process_time()
    modes = optics.from_turns(records, tunes=tunes)
    cpu = time.process_time() - started
    names = "phase", "beta", "beta_phase", "cbar12"
    return Result(*(np.array([getattr(mode, name) for mode in modes]) for name in names), cpu)


def write_shot(folder, names, readings, tunes, **options):
    folder.mkdir()
    np.savez(folder / "shot.npz", names=names, motion=readings)
    (folder / "options.json").write_text(json.dumps({"tunes": [*tunes, 0.0], **options}))


def run_omc3(python, folders):
    subprocess.run([python, PEER, *folders], check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})


def write_model(folder, case):
    design = case.design
    design.write_table(folder / "twiss_elements.dat")
    error = rms(
        np.divide(*([each.K for each in ring[at.Quadrupole]] for ring in (case.truth.ring, design.ring))) - 1
    )
    head = "* PATTERN dK1 dX dS MAINFIELD\n$ %s %le %le %le %s"
    (folder / "error_deffs.txt").write_text(
        f'{head}\n"^Q" {max(error, 1e-5):g} 0 0 "QUAD"\n"^BPM" 0 0 0 "BPM"\n'
    )
    if case.driven_tunes:
        write_driven_model(folder / "twiss_ac.dat", case)


def write_driven_model(path, case):
    """The design's optics when it is shaken as far from its own tunes as the machine is from the true ones."""
    design, distances = case.design, case.driven_tunes - case.truth.tunes
    free, driven = design.tunes[:, None], (design.tunes + distances)[:, None]
    mixing = np.sin(np.pi * (driven - free)) / np.sin(np.pi * (driven + free))
    distance = design.phase - design.twiss.mu[design.ring.get_uint32_index(EXCITER)].T
    is_upstream = distance < 0
    factor = 1 - mixing * np.exp(-2j * (distance + np.where(is_upstream, np.pi, -np.pi) * free))
    phase = design.phase + np.angle(factor) - 2 * np.pi * (driven - free) * is_upstream
    columns = [design.twiss.s_pos[design.monitors], *(design.beta * np.abs(factor) ** 2 / (1 - mixing**2))]
    columns += [*design.twiss.alpha[design.monitors].T, *(phase - phase[:, :1]) / (2 * np.pi)]
    lines = [f"@ Q{plane + 1} %le {tune:.10g}" for plane, tune in enumerate(design.whole_tunes + distances)]
    lines += ["* NAME S BETX BETY ALFX ALFY MUX MUY", "$ %s" + " %le" * 7]
    lines += [
        f'"{name}" ' + " ".join(map(str, row)) for name, *row in zip(design.names, *columns, strict=True)
    ]
    path.write_text("\n".join([*lines, ""]))


def theirs(folder):
    found = np.load(folder / "omc3.npz")
    difference, total = found["terms"]
    cbar12 = 2 * (difference - total).real / np.sqrt(1 + 4 * (abs(difference) ** 2 - abs(total) ** 2))
    phase = 2 * np.pi * (found["phase"] if np.isfinite(found["phase"]).any() else found["line"])
    return Result(phase, found["beta"], found["beta_phase"], np.array([cbar12] * 2), float(found["cpu"]))


def errors(case, result, quantity, plane):
    if quantity == "advance":
        return case.advance_errors(plane, result.phase[plane])
    measured = getattr(result, quantity)[plane]
    error = measured - case.truth.cbar12 if quantity == "cbar12" else measured / case.truth.beta[plane] - 1
    return error[np.isfinite(error) & case.healthy]


def figure(case, results, quantity):
    both = [np.concatenate([errors(case, each, quantity, plane) for each in results]) for plane in (0, 1)]
    return ", ".join(f"{UNITS[quantity][1] * rms(each):.2f}" if len(each) else "none" for each in both)


def tally(case, results):
    """Readings over all shots and both planes."""
    kept = np.isfinite([each.phase for each in results])
    return f"{np.sum(~kept[..., case.healthy])} and {np.sum(kept[..., ~case.healthy])}"


def show(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def compare(python, root, shots, only):
    show("Case", "Error", "nlbpm", "omc3")
    show(*["---"] * 4)
    cpu = []
    for number, (title, make, quantities) in enumerate(ROWS):
        if only.casefold() not in title.casefold():
            continue
        case, folders = make(), [root / f"{number}-{seed}" for seed in range(shots)]
        options = {"tolerance": 0.01, "tune_clean_limit": 1e-3} | OMC3_OPTIONS.get(make, {})
        for seed, folder in enumerate(folders):
            write_shot(folder, case.truth.names, case.readings(seed), case.line_tunes, **options)
            write_model(folder, case)
        run_omc3(python, folders)
        optics = case.solver()
        own = [ours(optics, case.readings(seed), case.tunes) for seed in range(shots)]
        both = own, list(map(theirs, folders))
        for quantity in quantities:
            show(title, UNITS[quantity][0], *(figure(case, each, quantity) for each in both))
        show(title, "healthy readings lost, and broken ones kept", *(tally(case, each) for each in both))
        cpu.append([min(result.cpu for result in each) for each in both])
    if cpu:
        show("Median of all cases", "CPU, s", *(f"{each:.3f}" for each in np.median(cpu, axis=0)))


def compare_lhc(python, root, path):
    """There is no truth, so it says which BPMs each keeps, and how far their advances are apart."""
    bunch = turn_by_turn.read_tbt(path).matrices[0]
    names = bunch.X.index.intersection(bunch.Y.index)
    readings = np.array([bunch.X.loc[names], bunch.Y.loc[names]], dtype=float)
    write_shot(
        root / "lhc", names.tolist(), readings, LHC_TUNES, turn_bits=20, output_bits=12
    )  # its defaults
    run_omc3(python, [root / "lhc"])
    own, other = ours(solver(len(names), LHC_TUNES), readings).phase, theirs(root / "lhc").phase
    for plane in (0, 1):
        ours_kept, theirs_kept = np.isfinite(own[plane]), np.isfinite(other[plane])
        apart = wrapped(np.diff((own - other)[plane, ours_kept & theirs_kept]))
        print(
            f"LHC, {'xy'[plane]}: of {len(names)} BPMs nlbpm keeps {ours_kept.sum()} and omc3 {theirs_kept.sum()}; "
            f"their advances differ by a median of {1e3 * np.median(np.abs(apart)):.1f} mrad\n"
            f"  kept by nlbpm alone: {' '.join(names[ours_kept & ~theirs_kept])}\n"
            f"  kept by omc3 alone: {' '.join(names[theirs_kept & ~ours_kept])}"
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--omc3", required=True, metavar="PYTHON", help="a Python that has omc3")
    parser.add_argument(
        "--lhc", type=Path, metavar="SHOT.sdds", help="an LHC shot, driven at 0.270 and 0.322"
    )
    parser.add_argument("--shots", type=int, default=3, help="of each case, with other noise")
    parser.add_argument(
        "--only", default="", metavar="WORDS", help="only the cases with these in their titles"
    )
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        compare(args.omc3, Path(root), args.shots, args.only)
        if args.lhc:
            compare_lhc(args.omc3, Path(root), args.lhc)


if __name__ == "__main__":
    main()
