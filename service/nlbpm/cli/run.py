"""`nlbpm run`: the IOC."""

import argparse
import contextlib
import os
import resource
import signal
import sys
from pathlib import Path

_DESCRIPTORS = 16_384


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ring", metavar="RING.yaml", help="the ring file")
    parser.add_argument(
        "--state-dir", type=Path, metavar="FOLDER", help="in place of the ring file's state_dir"
    )
    parser.add_argument("--quiet", action="store_true", help="log only warnings and errors")
    parser.epilog = (
        "The EPICS_CA_* variables say where the inputs are searched for, and the EPICS_CAS_* ones where\n"
        "the PVs are served. It exits with 0 on SIGTERM or Ctrl-C, 2 for a wrong file and 1 if it fails.\n\n"
        "example:\n  EPICS_CAS_SERVER_PORT=5070 nlbpm run ring.yaml"
    )


def run(args: argparse.Namespace) -> int:
    # Until the event loop takes over. Nothing has been served or half written, and compiling cannot be interrupted.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, (signal.SIGTERM, signal.SIGINT))  # procServ blocks SIGTERM.
    # Each upstream server and each client takes a descriptor, and the usual soft limit is 1,024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin.
    os.environ.setdefault("NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING", "1")  # Or it colours thousands in vain.
    if sys.stderr.isatty() and not args.quiet:
        print("Starting. The first start compiles the fit, which can take a minute.", file=sys.stderr)

    import logging

    from nlbpm.ca.environment import ClientSettings, ServerSettings
    from nlbpm.config.ring import load_ring
    from nlbpm.ioc.app import Ioc
    from nlbpm.ioc.compiling import compile_frames_first
    from nlbpm.ioc.tuning import keep_pauses_short, reuse_freed_memory
    from nlbpm.supervision import logging_to_stderr, notify_systemd, run_until_stopped

    reuse_freed_memory()
    with logging_to_stderr(logging.WARNING if args.quiet else logging.INFO):
        ring = load_ring(args.ring)
        if args.state_dir is not None:
            ring = ring.with_state_dir(args.state_dir)
        compile_shots = compile_frames_first(ring)
        ioc = Ioc(ring, ServerSettings.from_environment(), ClientSettings.from_environment(), compile_shots)
        keep_pauses_short()
        return run_until_stopped(
            lambda: ioc.run(lambda: notify_systemd("READY=1"), lambda: notify_systemd("WATCHDOG=1"))
        )
