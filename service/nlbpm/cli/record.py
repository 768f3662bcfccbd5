"""nlbpm record: save raw and fitted data from a live ring."""

import argparse
import signal
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from nlbpm.cli.table_options import positive, whole
from nlbpm.errors import InputError

if TYPE_CHECKING:
    from nlbpm.config.ring import Ring
    from nlbpm.tools.record.capture import Captured
    from nlbpm.tools.record.file import Recording

INCOMPLETE = 1
_USUAL_COUNT = {"signals": 100, "turns": 1}
_NO_TURNS = "--sdds is for turn-by-turn data, and these are scalar frames"
_EPILOG = """\
It reads the raw PVs itself, so the IOC need not run. Ctrl-C stops it and keeps what was captured.
It exits with 1 if the data stopped, or memory ran out, before it had all that was asked for.

examples:
  nlbpm record ring.yaml -o kick.npz --sdds kick.sdds
  nlbpm record ring.yaml --inputs signals --seconds 60
  nlbpm record kick.npz --sdds kick.sdds"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EPILOG
    add = parser.add_argument
    add("ring", type=Path, metavar="RING.yaml", help="the ring file; or a record file, to write its --sdds")
    add("-o", "--output", type=Path, metavar="FILE", help="the record file (default: record-DATE-TIME.npz)")
    add("--sdds", type=Path, metavar="FILE", help="also write the turns' positions for omc3, in mm")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--inputs", choices=("signals", "turns"), help="which to record (default: turns, if there are any)")
    add("-n", "--count", type=whole, metavar="N", help="frames or shots (default: 100 or 1)")
    add("--seconds", type=positive, metavar="S", help="record for this long")
    add(
        "--wait",
        type=positive,
        metavar="S",
        help="give up after so long without data (default: 30, unless triggered)",
    )
    add(
        "--settings",
        choices=("auto", "ioc", "files"),
        default="auto",
        help="whose mode, gains, masks and offsets to fit with (default: the running IOC's, else the files')",
    )
    add("--unmasked", action="store_true", help="also record disabled BPMs and masked buttons")


def run(args: argparse.Namespace) -> int:
    from nlbpm.config.ring import load_ring
    from nlbpm.files.text import read_text
    from nlbpm.files.yaml_file import MAX_CHARACTERS
    from nlbpm.tools.record.file import is_record_file, read_recording
    from nlbpm.tools.record.fit import fit_captured
    from nlbpm.tools.record.output import check_destination, save_recording

    output: Path = args.output or Path(time.strftime("record-%Y%m%d-%H%M%S.npz"))
    paths = [path.resolve() for path in (args.ring, output, args.sdds) if path]
    if len(set(paths)) < len(paths):
        raise InputError(f"{args.ring}, --output and --sdds must be different files")
    if args.sdds:
        check_destination(args.sdds, args.overwrite)
    if is_record_file(args.ring):
        if not args.sdds or args.output:
            raise InputError(f"{args.ring} is a record file; give --sdds alone to convert it, or a ring file")
        return _export(read_recording(args.ring), args)
    check_destination(output, args.overwrite)
    ring, text = load_ring(args.ring), read_text(args.ring, MAX_CHARACTERS)
    captured, failure = _capture(ring, args)
    if captured is None or not captured.captures:
        raise InputError(
            f"nothing was recorded: {(captured and captured.cut_short) or 'it was stopped first'}"
        )

    before = signal.signal(signal.SIGINT, lambda *_: _say("saving what was captured; one moment"))
    try:
        recording = fit_captured(ring, text, captured)
        save_recording(recording, output, args.overwrite, print)
    finally:
        signal.signal(signal.SIGINT, before)
    if captured.cut_short:
        _say(f"stopped early: {captured.cut_short}")
    exported = _export(recording, args) if args.sdds else 0
    return INCOMPLETE if failure or captured.cut_short else exported


def _say(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"nlbpm record: {message}", file=sys.stderr)


def _capture(ring: "Ring", args: argparse.Namespace) -> "tuple[Captured | None, int]":
    from tqdm import tqdm

    from nlbpm.ca.environment import ClientSettings
    from nlbpm.supervision import run_until_stopped
    from nlbpm.tools.record.capture import Recorder, Request

    inputs: Literal["signals", "turns"] = args.inputs or ("turns" if ring.turns_timing else "signals")
    if args.sdds and inputs != "turns":
        raise InputError(_NO_TURNS)
    count = args.count or (None if args.seconds else _USUAL_COUNT[inputs])
    request = Request(inputs, count, args.seconds, args.wait, args.settings, args.unmasked)
    unit = " shots" if inputs == "turns" else " frames"
    with tqdm(total=count, unit=unit, disable=not sys.stderr.isatty(), leave=False) as bar:
        recorder = Recorder(ring, request, ClientSettings.from_environment(), _say, bar.update)
        failure = run_until_stopped(recorder.run)
    return recorder.captured, failure


def _export(recording: "Recording", args: argparse.Namespace) -> int:
    from nlbpm.tools.record.output import save_sdds

    if recording.inputs != "turns":
        raise InputError(_NO_TURNS)
    return 0 if save_sdds(recording, args.sdds, args.overwrite, print) else INCOMPLETE
