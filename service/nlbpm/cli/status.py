"""`nlbpm status`: a running IOC at a glance."""

import argparse
import sys

from nlbpm.cli.table_options import positive

_CLEAR_SCREEN = "\x1b[H\x1b[J"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("prefix", metavar="PREFIX", help="the ring file's prefix, such as RING:")
    add("--watch", action="store_true", help="show it again each second, until Ctrl-C")
    add("--json", action="store_true", help="one line of JSON for each report")
    add("--offsets", action="store_true", help="list every offset in force, and not only the largest")
    add("--timeout", type=positive, default=5.0, metavar="SECONDS", help="to find the IOC (default: 5)")
    parser.epilog = (
        "exit codes:\n"
        "  0  every enabled BPM is usable\n"
        "  1  some are not, or the gains, the state file or the clocks are at fault\n"
        "  2  no BPM is usable\n"
        "  3  the IOC does not answer\n\n"
        "example:\n  nlbpm status RING: --watch"
    )


def run(args: argparse.Namespace) -> int:
    import asyncio

    from nlbpm.ca.environment import ClientSettings
    from nlbpm.tools.status.reading import StatusWatch
    from nlbpm.tools.status.report import as_json, as_text

    watch = StatusWatch(args.prefix, ClientSettings.from_environment())
    redraws = args.watch and not args.json and sys.stdout.isatty()

    async def show() -> int:
        with watch.client:
            await watch.connect(args.timeout)
            while True:
                report = watch.report()
                text = as_json(report) if args.json else as_text(report, args.offsets)
                print(_CLEAR_SCREEN * redraws + text, flush=True)
                if not args.watch:
                    return report.verdict
                await asyncio.sleep(1)

    return asyncio.run(show())
