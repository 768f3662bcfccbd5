"""`nlbpm simulate`: serve the raw PVs that a ring file names."""

import argparse
import gc
import ipaddress
import os
import re
import shlex
import signal
import sys
from pathlib import Path

from nlbpm.loopback import HOST, free_port, loopback_environment

_THREAD_SWITCH_SECONDS = 0.0002  # how long the making of a record can keep a frame waiting


def _part(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([0-9]+)/([0-9]+)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form K/N, such as 1/2")
    return int(match[1]), int(match[2])


def _control(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE, such as PRETZEL=10")
    return name, value


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text) < 65536):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port number from 1 to 65535")
    return int(text)


def _interface(text: str) -> ipaddress.IPv4Address:
    try:
        address = ipaddress.IPv4Address(text)
    except ValueError:
        address = None
    if address is None or address.is_unspecified:
        raise argparse.ArgumentTypeError(f"{text!r} is not the IPv4 address of one interface")
    return address


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("ring", metavar="RING.yaml", help="the ring file")
    add("--port", type=_port, help="the port to serve on (default: EPICS_CAS_SERVER_PORT, or a free one)")
    add("--turns", type=int, default=1024, metavar="N", help="turns in a record (default: %(default)s)")
    add("--gains", type=Path, metavar="FILE", help="a gains file of the true gains (default: the ring's)")
    add(
        "--gain-error",
        type=float,
        metavar="RMS",
        help="relative error added to those gains (default: 0.001, or 0 with --gains)",
    )
    add(
        "--beat",
        type=float,
        default=0.02,
        metavar="RAD",
        help="how far the phase strays from the model's (default: %(default)s)",
    )
    add("--scale-error", type=float, default=0.0, metavar="RMS", help="relative error of each BPM's scale")
    add("--round-buttons", action="store_true", help="the true buttons are round where the file has strips")
    add("--seed", type=int, default=0, help="seeds the errors and the noise (default: %(default)s)")
    add(
        "--set",
        type=_control,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a control's first value, by its name after SIM:; may be repeated",
    )
    add("--part", type=_part, default=(1, 1), metavar="K/N", help="serve only the Kth of N runs of BPMs")
    add(
        "--interface",
        type=_interface,
        default=HOST,
        metavar="ADDRESS",
        help="serve on this interface, not on loopback. Never on a network where these PVs are real",
    )
    add("--quiet", action="store_true", help="log only warnings and errors")
    parser.epilog = (
        "It stays on loopback whatever the EPICS_* variables say, and prints the variables with which\n"
        "the IOC finds it.\n\n"
        "example:\n  nlbpm simulate config/cesr.yaml --set PRETZEL=20 --set 12W:FAULT=DEAD_BUTTON"
    )


def _advice(args: argparse.Namespace, port: int) -> str:
    """The IOC is kept on loopback too: it would serve simulated positions under the ring's real names."""
    ioc_port = free_port()
    variables = loopback_environment([ioc_port], ioc_port)
    variables["EPICS_CA_ADDR_LIST"] = f"{args.interface}:{port} {variables['EPICS_CA_ADDR_LIST']}"
    exports = (f"export {name}={shlex.quote(value)}" for name, value in variables.items())
    return "\n".join([f"# For `nlbpm run {shlex.quote(args.ring)}` and its clients:", *exports])


def run(args: argparse.Namespace) -> int:
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))  # Until the event loop takes over.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    import logging

    from nlbpm.ca.environment import ServerSettings
    from nlbpm.config.ring import load_ring
    from nlbpm.simulator.app import Simulator
    from nlbpm.simulator.options import Options
    from nlbpm.supervision import logging_to_stderr, run_until_stopped

    options = Options(
        args.seed,
        args.turns,
        args.gains,
        args.gain_error,
        args.beat,
        args.part,
        dict(args.set),
        args.scale_error,
        args.round_buttons,
    )
    with logging_to_stderr(logging.WARNING if args.quiet else logging.INFO):
        simulator = Simulator(load_ring(args.ring), options)
        port = args.port or os.environ.get("EPICS_CAS_SERVER_PORT", "").strip() or free_port()
        where = {"EPICS_CAS_SERVER_PORT": str(port), "EPICS_CAS_INTF_ADDR_LIST": str(args.interface)}
        settings = ServerSettings.from_environment(loopback_environment() | where)
        if not args.interface.is_loopback:
            logging.getLogger(__name__).warning(
                "any client on the network of %s can take these simulated PVs for real ones", args.interface
            )
        sys.setswitchinterval(_THREAD_SWITCH_SECONDS)
        gc.freeze()
        return run_until_stopped(
            lambda: simulator.run(settings, lambda: print(_advice(args, settings.port), flush=True))
        )
