"""A record file, or the live ring, as a source for calibration: each BPM's raw samples, in the paper's order."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlbpm.arrays import Floats
from nlbpm.ca.environment import ClientSettings
from nlbpm.config.button_order import ButtonOrder
from nlbpm.config.keys.names import NAME_MACRO
from nlbpm.config.keys.ring import BpmEntry, RingFile
from nlbpm.config.ring import Bpm, Ring
from nlbpm.errors import InputError
from nlbpm.files.terminal import some
from nlbpm.files.yaml_file import YamlDocument
from nlbpm.tools.record.capture import Recorder, Request
from nlbpm.tools.record.file import Recording, read_recording
from nlbpm.tools.record.fit import fit_captured


def live_signals(
    ring: Ring, request: Request, say: Callable[[str], None], on_capture: Callable[[], object]
) -> dict[str, Floats]:
    """Reads the raw PVs itself. Disabled BPMs and masked buttons are taken too, as they may be waiting for this."""
    # Raw signals owe nothing to the gains file, which may not exist yet.
    ring = replace(ring, file=ring.file.model_copy(update={"gains": None}))
    request = replace(request, settings="files", unmasked=True)
    recorder = Recorder(ring, request, ClientSettings.from_environment(), say, on_capture)
    asyncio.run(recorder.run())
    captured = recorder.captured
    if captured is None or not captured.captures:
        raise InputError(f"no signals came from the ring: {captured and captured.cut_short}")
    if captured.cut_short:
        say(f"stopped early: {captured.cut_short}")
    return _of_every_bpm(ring, fit_captured(ring, "", captured).signals())


def recorded_signals(ring: Ring, path: Path, say: Callable[[str], None]) -> tuple[dict[str, Floats], str]:
    """The signals, and which inputs they came from. The ring file may have been corrected since they were recorded."""
    recording = read_recording(path)
    signals, now = recording.signals(), {bpm.name: bpm for bpm in ring.bpms}
    if not now.keys() & signals.keys():
        raise InputError(
            f"{path} has no signals of this ring's BPMs; it has {some(recording.names.tolist())}"
        )
    if gone := [name for name in signals if name not in now]:
        say(f"{path} has BPMs that the ring does not, which are left out: {some(gone)}")
    then = YamlDocument(recording.ring_file, f"the ring file in {path}").validate(RingFile)
    found = {
        entry.name: signals[entry.name][:, _places(recording, then, entry, now[entry.name])]
        for entry in then.bpms
        if entry.name in now and entry.name in signals
    }
    return _of_every_bpm(ring, found), recording.inputs


def _places(recording: Recording, then: RingFile, entry: BpmEntry, bpm: Bpm) -> list[int]:
    """Where the record has each of the BPM's buttons. A gain belongs to a PV, whichever corner that was taken for."""
    wirings = [wiring for wiring in (entry.inputs, entry, then.inputs) if wiring]
    order: ButtonOrder = next(wiring.button_order for wiring in wirings if wiring.button_order)
    templates = next(filter(None, (getattr(wiring, recording.inputs) for wiring in wirings)), ())
    recorded = [template.replace(NAME_MACRO, bpm.name) for template in templates]
    wanted = getattr(bpm, recording.inputs) or ()
    if wanted and set(wanted) == set(recorded):
        return [order.site_index.index(recorded.index(name)) for name in wanted]
    if order != bpm.order:
        raise InputError(
            f"both the PVs and the button order of {bpm.name} have changed since it was recorded"
        )
    return [0, 1, 2, 3]


def _of_every_bpm(ring: Ring, signals: dict[str, Floats]) -> dict[str, Floats]:
    """So that the report also names the BPMs from which nothing came."""
    return {name: signals.get(name, np.zeros((0, 4))) for name in ring.names}
