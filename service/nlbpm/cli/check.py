"""`nlbpm check`: validate a ring file, say what it means, and try its inputs."""

import argparse
import shutil
import sys
import textwrap

from nlbpm.cli.table_options import positive
from nlbpm.errors import InputError

FOUND_PROBLEMS = 1

_EPILOG = """\
It exits with 0 if all is well, 1 after a problem or a warning, and 2 for a wrong file. It writes to no PV.
The EPICS_CA_* variables say where --connect searches.

examples:
  nlbpm check ring.yaml
  nlbpm check ring.yaml --connect --seconds 10"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    add = parser.add_argument
    add("ring", metavar="RING.yaml", help="the ring file")
    add("--connect", action="store_true", help="listen to the inputs, and judge their timing and wiring")
    add(
        "--seconds",
        type=positive,
        metavar="N",
        help="how long to listen (default: 3 to 30, to suit the rates)",
    )
    add("--each-input", action="store_true", help="with --connect: a line for every input PV")
    add("--list", action="store_true", help="print only the names of the served PVs, one a line")


def run(args: argparse.Namespace) -> int:
    from nlbpm.ca.environment import ClientSettings
    from nlbpm.config.ring import load_ring
    from nlbpm.files.terminal import counted
    from nlbpm.ioc.served import served_pvs
    from nlbpm.tools.check.ring_summary import describe, file_findings

    if args.connect and args.list:
        raise InputError("--list prints only names; leave it out to use --connect")
    if not args.connect and (args.seconds or args.each_input):
        raise InputError("--seconds and --each-input need --connect")
    ring = load_ring(args.ring)
    findings = file_findings(ring)
    if args.list:
        print("\n".join(pv.spec.name for pv in served_pvs(ring)))
        return 0
    print("\n".join(describe(ring)))

    if args.connect:
        from nlbpm.tools.check.wiring import check_wiring, usual_seconds

        settings, seconds = ClientSettings.from_environment(), args.seconds or usual_seconds(ring)
        waits_for_shot = ring.turns_timing is not None and ring.turns_timing.triggered
        prompt = ": fire a shot now, if you can" if waits_for_shot else ""
        print(f"\nListening to the inputs for {seconds:g} s{prompt}", flush=True)
        lines, found = check_wiring(ring, settings, seconds, args.each_input)
        print("\n".join(f"  {line}" for line in lines))
        findings += found

    print()
    for finding in sorted(findings, key=lambda finding: not finding.fails):
        text = f"{finding.level}: {finding.text}"
        # One line each where a script may read them.
        print(
            textwrap.fill(
                text, _width(), subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
            )
        )
    if failures := sum(finding.fails for finding in findings):
        print(f"{counted(failures, 'thing')} to look at.")
        return FOUND_PROBLEMS
    print("No problems found." if args.connect else "The ring file is valid. --connect tries its inputs.")
    return 0


def _width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
