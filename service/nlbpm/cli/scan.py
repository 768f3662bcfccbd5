"""nlbpm scan: the orbit against one or two settings that somebody steps."""

import argparse
import math
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from nlbpm.cli.table_options import add_table_options, positive
from nlbpm.errors import InputError

if TYPE_CHECKING:
    from nlbpm.config.model_dispersion import ModelDispersion
    from nlbpm.config.ring import Ring
    from nlbpm.tools.scan.readings import Readings

INCOMPLETE = 1
_PICTURES = (".png", ".svg", ".pdf")
_EPILOG = """\
It writes to no PV: step the knobs yourself, then press Ctrl-C. It reads the raw PVs, so the IOC need not run.
It exits with 1 if the data stopped first.

examples:
  nlbpm scan ring.yaml --knob PRETZEL --save pretzel.csv --plot pretzel.png
  nlbpm scan ring.yaml --knob SEP:H --knob SEP:V --plot grid.png --bpm 09W
  nlbpm scan ring.yaml --knob RF:FREQ --momentum-compaction 0.0113 -o scales.csv
  nlbpm scan ring.yaml --knob PRETZEL --table pretzel.csv"""


def _not_zero(text: str) -> float:
    return -positive(text[1:]) if text.startswith("-") else positive(text)


def _seconds(text: str) -> float:
    return 0.0 if text in ("0", "0.0") else positive(text)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    add = parser.add_argument
    add("ring", type=Path, metavar="RING.yaml", help="the ring file")
    add(
        "--knob", action="append", required=True, metavar="PV", help="a setting's PV or column; once or twice"
    )
    add("-o", "--output", type=Path, metavar="FILE", help="write the results as CSV too")
    add("--plot", type=Path, metavar="FILE", help="draw them, as .png, .svg or .pdf")
    add(
        "--bpm",
        action="append",
        default=[],
        metavar="NAME",
        help="one to draw (default: the 3 that move most)",
    )
    add("--save", type=Path, metavar="FILE", help="write every reading, as CSV that --table reads")
    add("--overwrite", action="store_true", help="replace the file of --save if it exists")

    add = parser.add_argument_group("live").add_argument
    add("--seconds", type=positive, metavar="S", help="end after this long (default: at Ctrl-C)")
    add("--settle", type=_seconds, default=0.5, metavar="S", help="left out after each step (default: 0.5)")

    add = parser.add_argument_group(
        "for the dispersion, where the first knob is the RF frequency"
    ).add_argument
    add("--momentum-compaction", type=_not_zero, metavar="ALPHA", help="less 1/gamma^2, where that matters")
    add("--rf", action="store_true", help="take the momentum compaction from the model")
    add(
        "--rf-frequency",
        type=positive,
        metavar="F",
        help="the nominal one, in the knob's unit (default: mid-scan)",
    )
    add("--model", type=Path, metavar="FILE", help="a twiss table with DX (default: the ring's optics.model)")

    add = parser.add_argument
    add("--table", type=Path, metavar="FILE", help="read the scan from this table, and not live")
    add(
        "--unit", choices=("m", "mm", "um", "nm"), default="mm", help="of the table's positions (default: mm)"
    )
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from nlbpm.config.ring import load_ring
    from nlbpm.files.atomic import atomic_write
    from nlbpm.tools.bpms import ring_bpms
    from nlbpm.tools.scan.dispersion import find_dispersion
    from nlbpm.tools.scan.lines import fit_lines
    from nlbpm.tools.scan.readings import readings_csv
    from nlbpm.tools.scan.report import as_text, results_csv
    from nlbpm.tools.scan.table import read_scan_table

    # All that can be refused is refused first, since beam time does not come back.
    _check_options(args)
    ring = load_ring(args.ring)
    bpms = ring_bpms(ring)
    for name in args.bpm:
        bpms[name]  # Raises if the ring lacks it.
    model = _model(ring, args)

    cut_short = False
    if args.table:
        bpms = bpms.reading_gains(bpms.gains_path) if bpms.gains_path else bpms
        options = {"unit": args.unit, "columns": args.columns, "decimal": args.decimal}
        readings = read_scan_table(args.table, bpms, args.knob, _say, **options)
    else:
        readings, cut_short = _capture(ring, args)
    if args.save:
        with atomic_write(args.save) as file:
            file.write(readings_csv(readings))

    lines, dispersion = fit_lines(readings), None
    if model:
        try:
            dispersion = find_dispersion(
                readings, model.momentum_compaction, args.rf_frequency, model.at_bpms
            )
        except InputError:
            print(as_text(readings, lines, None))  # The slopes still hold.
            raise
    if args.output:
        with atomic_write(args.output) as file:
            file.write(results_csv(readings, lines, dispersion))
    if args.plot:
        from nlbpm.tools.scan.plot import draw_scan

        places, shown = np.array([bpm.s for bpm in ring.bpms]), [ring.names.index(name) for name in args.bpm]
        with atomic_write(args.plot) as file:
            figure = draw_scan(readings, lines, dispersion, places, shown)
            figure.savefig(file, format=args.plot.suffix[1:].lower(), dpi=110)
    print(as_text(readings, lines, dispersion))
    return INCOMPLETE if cut_short else 0


def _say(message: str) -> None:
    print(f"nlbpm scan: {message}", file=sys.stderr, flush=True)


def _check_options(args: argparse.Namespace) -> None:
    from nlbpm.tools.record.output import check_destination

    if len(args.knob) > 2 or len(set(args.knob)) < len(args.knob):
        raise InputError("give one --knob, or two different ones")
    if args.table and args.seconds:
        raise InputError("--seconds is for a live scan; leave it out with --table")
    if args.plot and args.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"{args.plot}: a picture's name ends in .png, .svg or .pdf")
    if args.plot and not find_spec("matplotlib"):
        raise InputError("plots need matplotlib: pip install 'nlbpm[plot]'")
    written = [path for path in (args.output, args.plot, args.save) if path]
    paths = [path.resolve() for path in (args.ring, args.table, args.model, *written) if path]
    if len(set(paths)) < len(paths):
        raise InputError(
            "the ring file, --table, --model, --output, --plot and --save must be different files"
        )
    for path in written:
        check_destination(path, overwrite=args.overwrite or path != args.save)


def _model(ring: "Ring", args: argparse.Namespace) -> "ModelDispersion | None":
    """None unless the knob is the RF frequency."""
    from dataclasses import replace

    from nlbpm.config.model_dispersion import read_model_dispersion

    if not (args.rf or args.momentum_compaction or args.rf_frequency or args.model):
        return None
    model = read_model_dispersion(ring, args.model)
    compaction = args.momentum_compaction or model.momentum_compaction
    if compaction == 0 or math.isnan(compaction):
        raise InputError("no model gives the momentum compaction; give --momentum-compaction")
    return replace(model, momentum_compaction=compaction)


def _capture(ring: "Ring", args: argparse.Namespace) -> "tuple[Readings, bool]":
    from nlbpm.ca.environment import ClientSettings
    from nlbpm.supervision import run_until_stopped
    from nlbpm.tools.record.capture import Request
    from nlbpm.tools.scan.live import LiveScan

    inputs: Literal["signals", "turns"] = "signals" if ring.signals_timing else "turns"
    request = Request(inputs, seconds=args.seconds, wait=math.inf if inputs == "turns" else None)
    knobs = [knob.removeprefix("ca://") for knob in args.knob]
    scan = LiveScan(ring, knobs, request, ClientSettings.from_environment(), _say)
    failed = run_until_stopped(scan.run)
    readings, captured = scan.readings(args.settle), scan.recorder.captured
    cut_short = captured and captured.cut_short
    if cut_short:
        _say(f"stopped early: {cut_short}")
    return readings, bool(failed or cut_short)
