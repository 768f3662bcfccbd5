"""An IOC's status as text for a terminal, or as JSON for a program."""

import json
import textwrap
from collections import defaultdict
from dataclasses import asdict

from nlbpm.tools.status.reading import Report


def as_json(report: Report) -> str:
    fields = asdict(report)
    numbers = fields.pop("numbers")
    return json.dumps(fields | numbers | {"verdict": report.verdict.name}, allow_nan=False)


def as_text(report: Report) -> str:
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
    lines += [f"  fault      {fault}" for fault in report.faults]
    alike = defaultdict(list)
    for trouble in sorted(report.troubles, key=lambda trouble: trouble.usable):
        alike[f"{trouble.status}: {trouble.reason}"].append(trouble.name)
    for cause, names in alike.items():
        listed = textwrap.wrap(" ".join(names), 96, break_on_hyphens=False)
        lines += [f"  {cause}", *(f"    {line}" for line in listed)]
    return "\n".join(lines)
