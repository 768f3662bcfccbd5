"""Refuse a ring file's values that cannot be in the unit that their key takes."""

import numpy as np

from nlbpm.config.bpm import Bpm
from nlbpm.config.keys.ring import RingFile
from nlbpm.files.yaml_file import YamlDocument

_HIGHEST_TUNE = 1000  # The largest rings that have been designed stay below 500.


def refuse_unit_slips(document: YamlDocument, file: RingFile, bpms: tuple[Bpm, ...]) -> None:
    for index, bpm in enumerate(bpms):
        reach = np.abs(bpm.map.outline).max(axis=0)
        if (np.abs(bpm.offset) > reach).any():
            raise document.error(
                ("bpms", index, "offset"),
                f"this is outside the BPM, which reaches {reach[0]:.3g} mm in x and {reach[1]:.3g} mm in y; "
                "offsets in this file are in mm, whatever `unit` says",
            )
    for key in ("tune_x", "tune_y") if file.optics else ():
        if getattr(file.optics, key) > _HIGHEST_TUNE:
            raise document.error(
                ("optics", key), "this seems to be a frequency; divide it by the revolution frequency"
            )
