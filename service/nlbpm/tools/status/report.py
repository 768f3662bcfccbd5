"""An IOC's status as text for a terminal, or as JSON for a program."""

import json
import textwrap
from collections import defaultdict
from dataclasses import asdict

from nlbpm.files.terminal import aligned
from nlbpm.tools.status.reading import Report

_FEW_OFFSETS = 8


def as_json(report: Report) -> str:
    fields = asdict(report)
    numbers = fields.pop("numbers")
    return json.dumps(fields | numbers | {"verdict": report.verdict.name}, allow_nan=False)


def as_text(report: Report, every_offset: bool = False) -> str:
    def show(key: str, form: str, scale: float = 1) -> str:
        value = report.numbers[key]
        return "-" if value is None else format(value * scale, form)

    lines = [f"{report.prefix}  {report.verdict.name}"]
    if report.mode is not None:
        lines += [
            f"  mode       {report.mode}, averaging {show('average', '.0f')}; up {report.uptime}",
            f"  frames     {show('frame_rate_hz', '.1f')} Hz, {show('frames_dropped', '.0f')} dropped",
            f"  latency    {show('latency_s', '.2f', 1e3)} ms, at most {show('latency_max_s', '.2f', 1e3)} ms",
            f"  orbit rms  x {show('rms_x_mm', '.4f')} mm, y {show('rms_y_mm', '.4f')} mm",
            f"  BPMs       {report.usable} of {report.bpms} usable; {show('inputs_missing', '.0f')} input PVs missing",
        ]
    if report.has_shots:
        age = report.numbers["shot_age_s"]
        lines.append(f"  shot       {'none is served' if age is None else f'{age:.1f} s old'}")
    if report.offsets_mm is not None:
        lines += _offsets(report.offsets_mm, every_offset)
    lines += [f"  fault      {fault}" for fault in report.faults]
    alike = defaultdict(list)
    for trouble in sorted(report.troubles, key=lambda trouble: trouble.usable):
        label = trouble.input_fault if trouble.status == "OK" else trouble.status
        change = "" if trouble.gain_change is None else f"({trouble.gain_change:+.1%})"
        alike[f"{label}: {trouble.reason}"].append(trouble.name + change)
    for cause, names in alike.items():
        listed = textwrap.wrap(" ".join(names), 96, break_on_hyphens=False)
        lines += [f"  {cause}", *(f"    {line}" for line in listed)]
    return "\n".join(lines)


def _offsets(offsets: dict[str, tuple[float | None, ...]], every: bool) -> list[str]:
    """Those that are not zero: all of them, or the few largest."""
    listed = [name for name, pair in offsets.items() if pair != (0, 0)]
    if not listed:
        return ["  offsets    all zero"]
    heading = f"  offsets    at {len(listed)} of {len(offsets)} BPMs, in mm"
    if len(listed) > _FEW_OFFSETS and not every:
        heading += "; these are the largest, and --offsets lists all"
        listed.sort(key=lambda name: -max(abs(value or 0) for value in offsets[name]))
        del listed[_FEW_OFFSETS:]
    rows = [(name, *map(_signed, "xy", offsets[name])) for name in listed]
    return [heading, *aligned(rows, "    ")]


def _signed(plane: str, value: float | None) -> str:
    return f"{plane} unknown" if value is None else f"{plane} {value:+.6f}"
