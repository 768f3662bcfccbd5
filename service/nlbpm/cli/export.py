"""`nlbpm export`: screens, archiver and alarm files, all made from the table of PVs."""

import argparse
import math
import sys
from pathlib import Path

from nlbpm.errors import InputError

_KINDS = {
    "screens": ("screens for PyDM (.ui) and Phoebus (.bob)", "ring.yaml -o screens --open"),
    "archiver": ("the Archiver Appliance's archivePV requests, as JSON", "ring.yaml -o archive.json"),
    "alarms": ("an alarm tree for Phoebus, as XML", "ring.yaml --screens /opt/screens/bpm -o alarms.xml"),
    "pvs": ("the name of every served PV, one a line", "ring.yaml > pvs.txt"),
    "schema": ("the JSON Schema of the ring file, for editors", "-o ring.schema.json"),
    "pv-page": ("the manual's page of PVs, as Markdown", "-o pvs.md"),
}
_OF_NO_RING = ("schema", "pv-page")


def configure(parser: argparse.ArgumentParser) -> None:
    examples = {kind: f"  nlbpm export {kind} {example}" for kind, (_, example) in _KINDS.items()}
    parser.epilog = "No IOC need be running.\n\nexamples:\n" + "\n".join(examples.values())
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="WHAT")
    for kind, (summary, _) in _KINDS.items():
        add = kinds.add_parser(
            kind,
            help=summary,
            description=f"Write {summary}.",
            epilog=f"example:\n{examples[kind]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        ).add_argument
        if kind not in _OF_NO_RING:
            add("ring", metavar="RING.yaml", help="the ring file")
        if kind == "screens":
            add(
                "-o",
                "--output",
                type=Path,
                default=Path("screens"),
                metavar="FOLDER",
                help="default: screens",
            )
            add(
                "--for",
                dest="toolkit",
                type=str.lower,
                choices=("pydm", "phoebus"),
                help="only this one's files",
            )
            add("--open", action="store_true", help="then show the overview in PyDM; needs the gui extra")
        else:
            add("-o", "--output", type=Path, metavar="FILE", help="write here, and not to standard output")
        if kind == "archiver":
            add("--period", type=float, default=1.0, metavar="SECONDS", help="between samples; default: 1")
            add(
                "--ca-prefix",
                action="store_true",
                help="write ca://, for an appliance that defaults to PVAccess",
            )
        if kind == "alarms":
            add(
                "--config",
                default="Accelerator",
                metavar="NAME",
                help="the alarm server's; default: Accelerator",
            )
            add("--screens", metavar="PLACE", help="link to the .bob files in this folder, or at this URL")


def run(args: argparse.Namespace) -> int:
    from nlbpm.exports.output import write_text

    if args.kind == "screens":
        return _screens(args)
    text = _text(args)
    if args.output is None:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    else:
        write_text(args.output, text)
    return 0


def _text(args: argparse.Namespace) -> str:
    from nlbpm.config.ring import load_ring
    from nlbpm.exports.alarms import alarm_tree
    from nlbpm.exports.archiver import SHORTEST_PERIOD, archiver_requests
    from nlbpm.exports.pv_page import pv_page
    from nlbpm.exports.schema import ring_schema_text
    from nlbpm.ioc.served import served_pvs

    if args.kind in _OF_NO_RING:
        if args.output and args.output.suffix.lower() in (".yaml", ".yml"):
            raise InputError(f"{args.output} looks like a ring file; write the {args.kind} to another file")
        return ring_schema_text() if args.kind == "schema" else pv_page()
    ring = load_ring(args.ring)
    if args.output and args.output.resolve() in [
        path.resolve() for path in (ring.path, ring.gains_path) if path
    ]:
        raise InputError(f"{args.output} is one of the ring's own files; write the export to another")
    if args.kind == "archiver":
        if not SHORTEST_PERIOD <= args.period < math.inf:
            raise InputError(f"--period must be {SHORTEST_PERIOD} s or more, not {args.period:g}")
        return archiver_requests(ring, args.period, args.ca_prefix)
    if args.kind == "alarms":
        for flag, value in (("--config", args.config), ("--screens", args.screens)):
            if value is not None and not (value.strip() and value.isprintable()):
                raise InputError(f"{flag} cannot be {value!r}")
        return alarm_tree(ring, args.config, args.screens)
    return "".join(f"{pv.spec.name}\n" for pv in served_pvs(ring))


def _screens(args: argparse.Namespace) -> int:
    import os

    from nlbpm.config.ring import load_ring
    from nlbpm.exports.phoebus_screens import write_phoebus_screens
    from nlbpm.exports.pydm_screens import write_pydm_screens
    from nlbpm.exports.viewer import viewer_command

    if args.open and args.toolkit == "phoebus":
        raise InputError("--open shows the screens in PyDM, so it cannot go with --for phoebus")
    if args.output.exists() and not args.output.is_dir():
        raise InputError(f"{args.output} is a file; the screens need a folder")
    ring = load_ring(args.ring)
    writers = {"pydm": write_pydm_screens, "phoebus": write_phoebus_screens}
    overviews = [write(ring, args.output) for name, write in writers.items() if args.toolkit in (None, name)]
    print(*overviews, sep="\n", flush=True)
    if args.open:
        command = viewer_command(overviews[0])
        os.execv(command[0], command)
    return 0
