"""`nlbpm demo`: a simulated ring and the IOC, on loopback only."""

import argparse
import math
import os
import signal
import sys
from pathlib import Path


def _seconds(text: str) -> float:
    try:
        if (seconds := float(text)) > 0:
            return seconds
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of seconds")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds", type=_seconds, default=math.inf, metavar="N", help="end N seconds after the first data"
    )
    parser.add_argument("--gui", action="store_true", help="open the PyDM screens; needs the gui extra")
    parser.epilog = (
        "It exits with 0 on Ctrl-C or SIGTERM, and with 1 if one of its processes dies or no data comes.\n\n"
        "example:\n  nlbpm demo --seconds 10"
    )


def _viewer(ring_path: Path) -> list[str]:
    from nlbpm.config.ring import load_ring
    from nlbpm.exports.pydm_screens import write_pydm_screens
    from nlbpm.exports.viewer import viewer_command

    return viewer_command(write_pydm_screens(load_ring(ring_path), ring_path.parent / "screens"))


def run(args: argparse.Namespace) -> int:
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))  # Until the event loop takes over.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    import logging

    from nlbpm.demo.app import Demo, DemoError
    from nlbpm.demo.children import Children
    from nlbpm.errors import FAILED
    from nlbpm.supervision import logging_to_stderr, run_until_stopped

    failure: DemoError | BrokenPipeError | None = None

    async def main() -> None:
        nonlocal failure
        try:
            await demo.run(args.seconds, viewer)
        except (DemoError, BrokenPipeError) as error:
            failure = error

    with Children() as children, logging_to_stderr(logging.WARNING):
        demo = Demo(children)
        viewer = _viewer(demo.ring_path) if args.gui else None
        code = run_until_stopped(main)
    if isinstance(failure, BrokenPipeError):
        raise failure
    if failure:
        print(f"nlbpm demo: {failure}", file=sys.stderr)
    return FAILED if failure else code
