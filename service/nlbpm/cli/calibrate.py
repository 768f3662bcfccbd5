"""nlbpm calibrate: write a gains file from button coupling or from the beam."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from nlbpm.cli.table_options import add_bpm_options, add_table_options, positive, whole
from nlbpm.errors import InputError

if TYPE_CHECKING:
    from nlbpm.arrays import Floats
    from nlbpm.tools.bpms import BpmSet
    from nlbpm.tools.calibrate.gains import Outcome

    _Beam = tuple[BpmSet, dict[str, Floats]]  # the BPMs with the noise of these signals, and the signals

NOTHING_CALIBRATED = 1
_USUAL_COUNT = {"signals": 300, "turns": 4}

_COUPLING_EXAMPLES = """\
  nlbpm calibrate coupling ring.yaml couplings.csv --unit dB
  nlbpm calibrate coupling ring.yaml vna/*.s4p --frequency 500MHz"""
_BEAM_EXAMPLES = """\
  nlbpm calibrate beam ring.yaml --live
  nlbpm calibrate beam ring.yaml kick.npz --dry-run
  nlbpm calibrate beam cesr-arc turns.csv --order ABCD --bpm 12W -o gains.yaml"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"examples:\n{_COUPLING_EXAMPLES}\n{_BEAM_EXAMPLES}"
    methods = parser.add_subparsers(dest="method", required=True, metavar="METHOD")

    def add_method(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        method = methods.add_parser(
            name,
            help=summary,
            description=f"Write a gains file {summary}.",
            epilog=f"examples:\n{examples}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        add_bpm_options(method)
        add_table_options(method)
        add = method.add_argument
        add("-o", "--output", type=Path, metavar="FILE", help="the gains file to update (else the ring's)")
        add("--dry-run", action="store_true", help="report, and leave the gains file as it is")
        add("--report", type=Path, metavar="FILE", help="also write the report as CSV")
        return method

    add = add_method(
        "coupling", "from the coupling between pairs of buttons", _COUPLING_EXAMPLES
    ).add_argument
    add(
        "files", nargs="+", type=Path, metavar="FILE", help="tables, or Touchstone files named for their BPMs"
    )
    add("--unit", type=str.lower, choices=("linear", "db"), help="of a table: voltage ratios, or dB")
    add("--frequency", help="at which to read Touchstone files, such as 500MHz")
    add(
        "--signals",
        type=Path,
        metavar="FILE",
        help="a record file or a table of beam, to show the change in chi2",
    )
    add(
        "--max-disagreement",
        type=positive,
        default=5.0,
        metavar="PERCENT",
        help="leave a BPM alone if a pair's two directions differ by more (default: 5)",
    )

    add = add_method("beam", "from a beam that moves in both planes", _BEAM_EXAMPLES).add_argument
    add("signals", nargs="?", type=Path, metavar="SIGNALS", help="a record file, or a table of raw signals")
    add("--live", action="store_true", help="take the signals from the ring's PVs, and not from a file")
    add(
        "--inputs", choices=("signals", "turns"), help="with --live: which (default: turns, if there are any)"
    )
    add(
        "-n",
        "--count",
        type=whole,
        metavar="N",
        help="with --live: frames or shots (default: 300 or 4)",
    )
    add("--seconds", type=positive, metavar="S", help="with --live: listen for this long")
    add(
        "--max-error",
        type=positive,
        default=0.5,
        metavar="PERCENT",
        help="leave a BPM alone if a gain is less certain (default: 0.5)",
    )
    add(
        "--trust-map",
        action="store_true",
        help="take the map for exact, for narrower errors off the centre (default: fit the BPM's shape too)",
    )


def run(args: argparse.Namespace) -> int:
    from nlbpm.files.atomic import atomic_write
    from nlbpm.tools.bpms import load_bpms
    from nlbpm.tools.calibrate.gains import save_gains
    from nlbpm.tools.calibrate.report import as_csv, summary

    bpms = load_bpms(args.geometry, args.order, args.noise, args.pedestals)
    if args.bpm is not None:
        bpms[args.bpm]  # An unknown name is refused before anything is measured.
    output: Path | None = args.output or bpms.gains_path
    if args.report:
        inputs = [Path(args.geometry), args.signals, *getattr(args, "files", [])]
        _protect(args.report, [*inputs, output, bpms.gains_path])
    in_force = [path for path in (bpms.gains_path, output) if path and path.exists() and path.stat().st_size]
    if in_force:
        bpms = bpms.reading_gains(in_force[0])
    if output and not args.dry_run and not output.parent.is_dir():
        raise InputError(f"{output}: there is no folder {output.parent}")

    outcomes = _from_beam(args, bpms) if args.method == "beam" else _from_coupling(args, bpms)
    print(summary(outcomes, trust_map=args.method == "beam" and args.trust_map))
    if args.report:
        with atomic_write(args.report) as file:
            file.write(as_csv(outcomes).encode("utf-8-sig"))
    count = sum(outcome.entry is not None for outcome in outcomes)
    if not count:
        _warn("no BPM could be calibrated, so no gains were written")
        return NOTHING_CALIBRATED
    if args.dry_run:
        print("No gains were written.")
        return 0
    if output is None:
        print("No gains were written; name a file with --output.")
        return 0
    save_gains(output, outcomes)
    reload = " Write 1 to the IOC's RELOAD to put them in force." if output == bpms.gains_path else ""
    print(f"Wrote the gains of {count} of {len(outcomes)} BPMs to {output}.{reload}")
    return 0


def _protect(report: Path, others: list[Path | None]) -> None:
    if report.resolve() in [path.resolve() for path in others if path]:
        raise InputError(f"the report would replace {report}; give it a file of its own")


def _warn(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"nlbpm calibrate: {message}", file=sys.stderr)


def _file_signals(args: argparse.Namespace, bpms: "BpmSet", bpm: str | None) -> "_Beam":
    from nlbpm.tools.calibrate.beam_sources import recorded_signals
    from nlbpm.tools.record.file import is_record_file
    from nlbpm.tools.signals.by_bpm import read_signals

    if not is_record_file(args.signals):
        options = {"bpm": bpm, "columns": args.columns, "decimal": args.decimal, "scale": args.signal_unit}
        return bpms, read_signals(args.signals, bpms, _warn, **options)
    if bpms.source is None:
        raise InputError(f"{args.signals} is a record file; give its ring file in place of {args.geometry}")
    return _chosen(args, bpms, *recorded_signals(bpms.source, args.signals, _warn))


def _live_signals(args: argparse.Namespace, bpms: "BpmSet") -> "_Beam":
    from tqdm import tqdm

    from nlbpm.tools.calibrate.beam_sources import live_signals
    from nlbpm.tools.record.capture import Request

    if (ring := bpms.source) is None:
        raise InputError(f"--live needs a ring file, which names the PVs, in place of {args.geometry}")
    inputs: Literal["signals", "turns"] = args.inputs or ("turns" if ring.turns_timing else "signals")
    count = args.count or (None if args.seconds else _USUAL_COUNT[inputs])
    with tqdm(total=count, disable=not sys.stderr.isatty(), leave=False) as bar:
        signals = live_signals(ring, Request(inputs, count, args.seconds), _warn, bar.update)
    return _chosen(args, bpms, signals, inputs)


def _chosen(args: argparse.Namespace, bpms: "BpmSet", signals: "dict[str, Floats]", inputs: str) -> "_Beam":
    if inputs == "turns" and not args.noise:
        bpms = bpms.for_turns()
    if args.bpm is not None:
        signals = {args.bpm: signals[args.bpm]}
    return bpms, signals


def _from_beam(args: argparse.Namespace, bpms: "BpmSet") -> "list[Outcome]":
    from nlbpm.tools.calibrate.gains import calibrate_from_beam

    if args.live == (args.signals is not None):
        raise InputError("give either a file of SIGNALS or --live")
    if not args.live and (args.inputs or args.count or args.seconds):
        raise InputError("--inputs, --count and --seconds go with --live")
    if args.live:
        source = "the live ring"
        bpms, signals = _live_signals(args, bpms)
    else:
        source = args.signals.name
        bpms, signals = _file_signals(args, bpms, args.bpm)
    return calibrate_from_beam(bpms, signals, source, args.max_error / 100, args.trust_map)


def _from_coupling(args: argparse.Namespace, bpms: "BpmSet") -> "list[Outcome]":
    from nlbpm.tools.calibrate.coupling_table import read_coupling_table
    from nlbpm.tools.calibrate.gains import calibrate_from_coupling
    from nlbpm.tools.calibrate.touchstone import is_touchstone, parse_frequency, read_touchstone

    couplings: dict[str, tuple[Floats, str]] = {}
    for path in args.files:
        if is_touchstone(path):
            if args.frequency is None:
                raise InputError(f"{path}: give the --frequency at which the electronics work, as in 500MHz")
            frequency = parse_frequency(args.frequency)
            found = {bpms.sole_name(args.bpm, path): read_touchstone(path, frequency)}
            source = f"{path.name} at {frequency / 1e6:g} MHz"
        else:
            in_db = None if args.unit is None else args.unit == "db"
            found = read_coupling_table(path, bpms, in_db, args.bpm, args.decimal)
            source = path.name
        for name, matrix in found.items():
            if name in couplings:
                raise InputError(f"{path}: {name} already has couplings, from {couplings[name][1]}")
            couplings[name] = matrix, source
    signals: dict[str, Floats] = {}
    if args.signals:
        only_bpm = next(iter(couplings)) if len(couplings) == 1 else None
        bpms, signals = _file_signals(args, bpms, only_bpm)
    return calibrate_from_coupling(bpms, couplings, signals, args.max_disagreement / 100)
