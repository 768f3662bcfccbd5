"""The screens as Display Builder files for Phoebus, which places every widget by its coordinates."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from nlbpm.ca.protocol import Severity
from nlbpm.config.ring import Ring
from nlbpm.exports.output import add, add_all, write_folder, xml_text
from nlbpm.exports.screens.pages import ring_pages
from nlbpm.exports.screens.widgets import (
    FONT,
    MACRO,
    PADDING,
    Box,
    Colour,
    Entry,
    Guard,
    Label,
    Link,
    Page,
    Plot,
    Put,
    Reading,
    Widget,
    fixed_length,
)
from nlbpm.ioc.outputs import STATUS_SEVERITY

# Phoebus reads a lower version than a widget's own as a file of its predecessor, BOY.
_VERSIONS = {
    "action_button": "3.0.0",
    "label": "2.0.0",
    "multi_state_led": "2.0.0",
    "rectangle": "2.0.0",
    "textentry": "3.0.0",
    "textupdate": "2.0.0",
    "xyplot": "3.0.0",
}
# Enums are written as their places in Phoebus's own.
_ALIGNMENTS = {"left": 0, "center": 1, "right": 2}
_MIDDLE = 1
_POINT_TYPES = {None: 0, "circle": 2, "diamond": 3, "cross": 4}
_EXPONENTIAL, _STRING = 2, 6
_TILE_COLOURS = {Severity.NO_ALARM: Colour.OK, Severity.MINOR: Colour.MINOR}


class _Place(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    def inset(self, by: int) -> "_Place":
        return _Place(self.x + by, self.y + by, self.width - 2 * by, self.height - 2 * by)


def write_phoebus_screens(ring: Ring, folder: Path) -> Path:
    """Returns the overview's file."""
    return write_folder(folder, {f"{page.name}.bob": _Display().text(page) for page in ring_pages(ring)})


def _channel(pv: str) -> str:
    """A site's default protocol may be PVAccess."""
    return f"ca://{pv}"


def _colours(parent: Element, **colours: Colour) -> None:
    for name, colour in colours.items():
        red, green, blue = map(str, colour.rgb)
        add(add(parent, name), "color", red=red, green=green, blue=blue)


def _font(parent: Element, size: int = FONT, bold: bool = False, name: str = "font") -> None:
    add(
        add(parent, name),
        "font",
        family="Liberation Sans",
        style="BOLD" if bold else "REGULAR",
        size=f"{size}.0",
    )


def _show_when(widget: Element, guards: Sequence[Guard], last_invalid: bool = False) -> None:
    """A rule that shows it while no guard is INVALID, or while only the last is."""
    terms = [f"pvSev{index} < {Severity.INVALID:d}" for index in range(len(guards))]
    if last_invalid:
        terms[-1] = terms[-1].replace("<", ">=")
    rule = add(add(widget, "rules"), "rule", name="Shown by severity", prop_id="visible", out_exp="false")
    add(add(rule, "exp", bool_exp=" and ".join(terms)), "value", True)
    for guard in guards:
        add(rule, "pv_name", _channel(guard.pv))


def _places(box: Box, place: _Place) -> list[_Place]:
    spare = (place.width if box.across else place.height) - fixed_length(box)
    shares = sum(child.share for child in box.children if not child.size)
    inner, places = place.inset(PADDING * box.panel), []
    edge = float(inner.x if box.across else inner.y)
    for child in box.children:
        length = child.size or max(spare, 0) * child.share / shares
        start, size = round(edge), round(edge + length) - round(edge)
        places.append(
            inner._replace(x=start, width=size) if box.across else inner._replace(y=start, height=size)
        )
        edge += length + box.gap
    return places


class _Display:
    def __init__(self) -> None:
        self._root = Element("display", version="2.0.0")
        self._counts: Counter[str] = Counter()

    def text(self, page: Page) -> str:
        add_all(self._root, name=page.title, width=page.width, height=page.height)
        _colours(self._root, background_color=Colour.PAGE)
        self._draw(page.body, _Place(0, 0, page.width, page.height).inset(PADDING))
        return xml_text(self._root)

    def _widget(self, kind: str, place: _Place, **values: object) -> Element:
        self._counts[kind] += 1
        widget = add(self._root, "widget", type=kind, version=_VERSIONS[kind])
        return add_all(widget, name=f"{kind}_{self._counts[kind]}", **place._asdict(), **values)

    def _draw(self, widget: Widget, place: _Place) -> None:
        match widget:
            case Box():
                if widget.panel:
                    self._backdrop(place, Colour.PANEL)
                for child, own in zip(widget.children, _places(widget, place), strict=True):
                    self._draw(child, own)
            case Label(text=""):
                pass
            case Label():
                label = self._text("label", place, widget.align, text=widget.text, wrap_words=False)
                _colours(label, foreground_color=widget.colour)
                _font(label, widget.font, widget.bold)
            case Reading():
                self._reading(widget, place)
            case Entry():
                entry = self._widget("textentry", place, pv_name=_channel(widget.pv), tooltip=widget.hint)
                _colours(entry, foreground_color=Colour.TEXT, background_color=Colour.BUTTON)
                _font(entry)
            case Put():
                button = self._button(
                    widget.text, place, confirm_dialog=True, confirm_message=widget.question
                )
                add_all(
                    button, pv_name=_channel(widget.pv), border_alarm_sensitive=False, tooltip="$(pv_name)"
                )
                action = add(add(button, "actions"), "action", type="write_pv")
                add_all(action, pv_name=_channel(widget.pv), value=widget.value, description=widget.text)
            case Link():
                self._link(widget, place)
            case Plot():
                self._plot(widget, place)
            case _:
                raise TypeError(widget)

    def _backdrop(self, place: _Place, colour: Colour) -> None:
        _colours(self._widget("rectangle", place, line_width=0), background_color=colour)

    def _text(self, kind: str, place: _Place, align: str, **values: object) -> Element:
        return self._widget(
            kind, place, horizontal_alignment=_ALIGNMENTS[align], vertical_alignment=_MIDDLE, **values
        )

    def _button(self, text: str, place: _Place, font: int = FONT, **values: object) -> Element:
        button = self._widget("action_button", place, text=text, **values)
        _colours(button, foreground_color=Colour.TEXT, background_color=Colour.BUTTON)
        _font(button, font)
        return button

    def _reading(self, reading: Reading, place: _Place) -> None:
        pv = _channel(reading.pv)
        # The alarm's border is drawn outside the widget.
        update = self._text("textupdate", place.inset(1), reading.align, pv_name=pv, show_units=reading.units)
        add_all(
            update,
            wrap_words=reading.long_text,
            border_alarm_sensitive=True,
            tooltip=f"{reading.hint}\n$(pv_name)",
        )
        if reading.long_text:
            add(update, "format", _STRING)
        if reading.digits is not None:
            add_all(update, format=_EXPONENTIAL, precision=reading.digits)
        _colours(update, foreground_color=Colour.TEXT, background_color=Colour.FIELD)
        _font(update)

    def _link(self, link: Link, place: _Place) -> None:
        if link.status is not None:
            led = self._widget("multi_state_led", place, pv_name=_channel(link.status), square=True)
            add_all(led, border_alarm_sensitive=False, fallback_label="")
            _colours(led, fallback_color=Colour.MAJOR, line_color=Colour.PANEL)
            states = add(led, "states")
            for status, severity in enumerate(STATUS_SEVERITY.tolist()):
                if severity in _TILE_COLOURS:
                    _colours(
                        add_all(add(states, "state"), value=status, label=""), color=_TILE_COLOURS[severity]
                    )
        tile = link.status is not None
        button = self._button(
            link.text, place, 12 if tile else FONT, transparent=tile, tooltip=link.bpm or link.text
        )
        action = add(add(button, "actions"), "action", type="open_display")
        target = "replace" if link.in_place else "tab"
        add_all(action, file=f"{link.page}.bob", target=target, description=link.bpm or link.text)
        if link.bpm is not None:
            add(add(action, "macros"), MACRO, link.bpm)

    def _plot(self, plot: Plot, place: _Place) -> None:
        self._backdrop(place, Colour.FIELD)
        for count, guard in enumerate(plot.guards, 1):
            notice = self._text("label", place, "center", text=guard.notice, visible=False)
            _colours(notice, foreground_color=Colour.FAINT)
            _font(notice)
            _show_when(notice, plot.guards[:count], last_invalid=True)
        chart = self._widget("xyplot", place, show_legend=False, show_toolbar=False, visible=False)
        _colours(chart, foreground_color=Colour.FAINT, background_color=Colour.FIELD)
        y_axis = add(add(chart, "y_axes"), "y_axis")
        for axis, limits in ((add(chart, "x_axis"), plot.x_range), (y_axis, plot.y_range)):
            low, high = map(float, limits or (0, 1))
            add_all(
                axis, title="", autoscale=limits is None, minimum=low, maximum=high, show_grid=axis is y_axis
            )
            _font(axis, 12, name="scale_font")
        _colours(y_axis, color=Colour.FAINT)
        add(y_axis, "log_scale", plot.logarithmic)
        traces = add(chart, "traces")
        for trace in plot.traces:
            element = add_all(add(traces, "trace"), name="", x_pv=_channel(trace.x) if trace.x else "")
            add_all(
                element,
                y_pv=_channel(trace.y),
                axis=0,
                trace_type=int(trace.line),
                line_width=trace.line_width,
            )
            add_all(element, point_type=_POINT_TYPES[trace.marker], point_size=trace.marker_size)
            _colours(element, color=trace.colour)
        _show_when(chart, plot.guards)
