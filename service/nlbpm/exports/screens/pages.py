"""All the pages of a ring."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from nlbpm.config.ring import Ring
from nlbpm.exports.screens.bpm import Kind, bpm_page, reach_of
from nlbpm.exports.screens.overview import overview_page
from nlbpm.exports.screens.parts import HEALTH, LINE, Pvs, ending_level, home, panel, text_width
from nlbpm.exports.screens.ring_pages import extra_pages
from nlbpm.exports.screens.widgets import PADDING, Box, Label, Link, Page, column, fixed_length, row

_LISTED = 100  # BPMs on one list
_LIST_ROWS = 25


def ring_pages(ring: Ring) -> list[Page]:
    """The overview comes first."""
    pvs = Pvs(ring)
    kinds = _kinds(pvs)
    names = _page_names(kinds)
    bpm_pages = {bpm: names[kind] for bpm, kind in kinds.items()}
    lists, links = [], []
    for number, start in enumerate(range(0, len(ring.bpms), _LISTED), 1):
        listed = ring.names[start : start + _LISTED]
        span = f"{start + 1}–{start + len(listed)}"
        lists.append(_list_page(pvs, f"list-{number}", f"BPMs {span}", listed, bpm_pages))
        links.append(Link(f"List {span}", lists[-1].name))
    extras = extra_pages(pvs)
    others = [Link(text, page.name, size=100) for text, page in extras.items()]
    return [
        overview_page(pvs, bpm_pages, links, others),
        *extras.values(),
        _health_page(pvs),
        *(bpm_page(pvs, name, kind) for kind, name in names.items()),
        *lists,
    ]


def page_of_each_bpm(ring: Ring) -> dict[str, str]:
    kinds = _kinds(Pvs(ring))
    names = _page_names(kinds)
    return {bpm: names[kind] for bpm, kind in kinds.items()}


def _kinds(pvs: Pvs) -> dict[str, Kind]:
    reach: dict[str, tuple[int, int]] = defaultdict(lambda: (0, 0))
    for bpm in pvs.ring.bpms:
        reach[bpm.geometry] = tuple(np.maximum(reach[bpm.geometry], reach_of(bpm)).tolist())
    return {
        bpm.name: Kind(
            reach[bpm.geometry], bpm.order, bool(bpm.turns), pvs.planes(bpm), bool(bpm.followed_offsets)
        )
        for bpm in pvs.ring.bpms
    }


def _page_names(kinds: Mapping[str, Kind]) -> dict[Kind, str]:
    distinct = dict.fromkeys(kinds.values())
    return {kind: f"bpm-{number}" if number > 1 else "bpm" for number, kind in enumerate(distinct, 1)}


def _page(pvs: Pvs, name: str, title: str, width: int, *parts: Box) -> Page:
    body = column(pvs.header(title, home()), *parts, Label())
    return Page(name, title, max(width, 760), fixed_length(body) + 2 * PADDING, body)


def _side_by_side(panels: Sequence[Box]) -> Box:
    return row(*map(ending_level, panels), size=max(each.size for each in panels) + 4)


def _list_page(pvs: Pvs, name: str, title: str, bpms: Sequence[str], bpm_pages: Mapping[str, str]) -> Page:
    width = max(text_width(max(bpms, key=len), 12), 60)
    lines = [
        row(
            Link(bpm, bpm_pages[bpm], bpm, pvs.name("NAME:STATUS", bpm)),
            pvs.reading("NAME:STATUS", 130, "center", bpm),
            size=LINE,
            gap=4,
        )
        for bpm in bpms
    ]
    panels = [
        panel("Status", *lines[start : start + _LIST_ROWS]) for start in range(0, len(lines), _LIST_ROWS)
    ]
    return _page(pvs, name, title, len(panels) * (width + 160) + 2 * PADDING, _side_by_side(panels))


def _health_page(pvs: Pvs) -> Page:
    rows = [each for each in pvs.rows.values() if each.section == "Health" and each.size == "scalar"]
    keys = [each.spec.name for each in rows] + [
        key for key in ("RECORDS", "RECORDS_DROPPED") if key in pvs.rows
    ]
    lines = [pvs.line(pvs.spec(key).description, key, width=260) for key in keys]
    half = math.ceil(len(lines) / 2)
    messages = (
        row(Label(each.spec.description, size=200), pvs.reading(key, align="left"), size=2 * LINE)
        for key, each in pvs.rows.items()
        if each.size == "text"
    )
    halves = _side_by_side([panel("Frames, process and host", *lines[:half]), panel("", *lines[half:])])
    return _page(pvs, HEALTH, "IOC health", 1140, halves, panel("Files", *messages))
