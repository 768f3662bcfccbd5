"""nlbpm fit: recorded signals to a CSV of positions."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from nlbpm.cli.table_options import add_bpm_options, add_table_options
from nlbpm.errors import InputError

_EPILOG = """\
Writes x,y,q,chi2,status, with x and y in mm: one row for each row of SIGNALS, a bad one as nan with its status.

examples:
  nlbpm fit cesr-arc signals.csv --order ABCD > positions.csv
  nlbpm fit ring.yaml log.txt --bpm 12W --columns 2,3,4,5 --mode linear"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    add_bpm_options(parser)
    add = parser.add_argument
    add(
        "signals",
        metavar="SIGNALS",
        help="a table, or a NumPy, MATLAB, HDF5 or SDDS file; - for standard input",
    )
    add_table_options(parser)
    add("--mode", type=str.lower, choices=("nonlinear", "linear"), default="nonlinear")
    add("--gains", type=Path, metavar="FILE", help="a gains file (else the ring's, or gains of 1)")
    add("-o", "--output", type=Path, metavar="FILE", help="write here, and not to standard output")


def run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from nlbpm.files.atomic import atomic_write
    from nlbpm.files.hints import quoted
    from nlbpm.tools.bpms import load_bpms
    from nlbpm.tools.fit.table import TableFit
    from nlbpm.tools.record.file import is_record_file
    from nlbpm.tools.signals.source import Reading, open_signals

    path = Path("/dev/stdin" if args.signals == "-" else args.signals)
    if args.output and args.output.resolve() == path.resolve():
        raise InputError(f"{args.output} holds the signals; write the positions to another file")
    if is_record_file(path):
        raise InputError(
            f"{path} is a record file, which holds its fitted positions already; numpy.load reads it"
        )
    bpms = load_bpms(args.geometry, args.order, args.noise, args.pedestals)
    if gains := args.gains or bpms.gains_path:
        bpms = bpms.reading_gains(gains)

    with ExitStack() as stack:
        reading = Reading(args.bpm, args.columns, args.decimal, args.signal_unit)
        signals = stack.enter_context(open_signals(path, bpms, reading))
        table, fit = signals.table, TableFit(signals, bpms, args.bpm, args.mode == "linear")
        file = stack.enter_context(atomic_write(args.output)) if args.output else None
        # Rows that scroll past on the same terminal would tear the bar.
        hidden = not sys.stderr.isatty() or (file is None and sys.stdout.isatty())
        bar = stack.enter_context(
            tqdm(total=table.size, unit="B", unit_scale=True, disable=hidden, leave=False)
        )
        tally = fit.write(
            (lambda text: file.write(text.encode())) if file else sys.stdout.write,
            lambda: bar.update(table.progress - bar.n),
        )
    sys.stdout.flush()
    if set(tally.statuses) != {"OK"}:
        counts = ", ".join(f"{count:,} {status}" for status, count in tally.statuses.most_common())
        print(f"nlbpm fit: {counts}", file=sys.stderr)
    if tally.first_problem:
        print(f"nlbpm fit: {tally.unreadable:,} unreadable, first at {tally.first_problem}", file=sys.stderr)
    if signals.remarks:
        line, text = min(signals.remarks.items())
        remark = table.error(
            line, f"{quoted(text)} is passed over, and the rows after it are of the same BPM"
        )
        print(f"nlbpm fit: {remark}", file=sys.stderr)
    return 0
