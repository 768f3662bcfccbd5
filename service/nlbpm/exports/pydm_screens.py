"""The screens as Qt Designer files for PyDM. Writing them needs neither Qt nor PyDM."""

import html
import json
from collections import Counter
from pathlib import Path
from xml.etree.ElementTree import Element

from nlbpm.config.ring import Ring
from nlbpm.errors import InputError
from nlbpm.exports.output import add, add_all, write_folder, xml_text
from nlbpm.exports.pydm_style import STYLE
from nlbpm.exports.screens.pages import ring_pages
from nlbpm.exports.screens.widgets import (
    ANY_BPM,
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
    Trace,
    Widget,
)

_CLASSES = {
    "PyDMFrame": ("QFrame", "frame"),
    "PyDMLabel": ("QLabel", "label"),
    "PyDMLineEdit": ("QLineEdit", "line_edit"),
    "PyDMPushButton": ("QPushButton", "pushbutton"),
    "PyDMRelatedDisplayButton": ("QPushButton", "related_display_button"),
    "PyDMWaveformPlot": ("QGraphicsView", "waveformplot"),
}
_QT_PROPERTIES = ("text", "toolTip", "styleSheet", "windowTitle", "wordWrap", "widgetResizable")
_ALIGNMENTS = {"left": "Qt::AlignLeft", "center": "Qt::AlignHCenter", "right": "Qt::AlignRight"}
_SYMBOLS = {None: None, "circle": "o", "cross": "x", "diamond": "d"}
_BARS, _SCROLL_BAR = 110, 20  # PyDM's menu, navigation and status bars together; a scroll bar
_UNLIMITED = 16_777_215
_REDRAWS_A_SECOND = 3


def write_pydm_screens(ring: Ring, folder: Path) -> Path:
    """Returns the overview's file."""
    if slashed := [name for name in (ring.prefix, *ring.names) if "/" in name]:
        raise InputError(
            f"PyDM cuts a PV's name at a slash, so it cannot show {slashed[0]}; "
            "rename it, or export with --for phoebus"
        )
    return write_folder(folder, {f"{page.name}.ui": _Form().text(page) for page in ring_pages(ring)})


def _channel(pv: str) -> str:
    return f"ca://{pv}"


def _property(widget: Element, name: str, kind: str, value: object = None, qt: bool = True) -> Element:
    return add(add(widget, "property", name=name, **({} if qt else {"stdset": "0"})), kind, value)


def _set(widget: Element, **values: object) -> None:
    for name, value in values.items():
        kind = {bool: "bool", int: "number", float: "double", list: "stringlist"}.get(type(value), "string")
        element = _property(
            widget, name, kind, None if kind == "stringlist" else value, name in _QT_PROPERTIES
        )
        for item in value if isinstance(value, list) else ():
            add(element, "string", item if isinstance(item, str) else json.dumps(item))
        if kind in ("string", "stringlist"):
            element.set("notr", "true")


def _align(widget: Element, align: str) -> None:
    _property(widget, "alignment", "set", f"{_ALIGNMENTS[align]}|Qt::AlignVCenter")


def _curve(trace: Trace) -> dict[str, object]:
    return {
        "x_channel": trace.x and _channel(trace.x),
        "y_channel": _channel(trace.y),
        "name": "",
        "color": trace.colour,
        "lineStyle": int(trace.line),
        "lineWidth": trace.line_width,
        "symbol": _SYMBOLS[trace.marker],
        "symbolSize": trace.marker_size,
        "yAxisName": "y",
    }


class _Form:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def text(self, page: Page) -> str:
        root = Element("ui", version="4.0")
        add(root, "class", "Form")
        form = add(root, "widget", name="Form", **{"class": "QWidget"})
        # PyDM gives this size to its whole window, bars and all.
        add_all(_property(form, "geometry", "rect"), x=0, y=0, width=page.width, height=page.height + _BARS)
        _set(form, windowTitle=page.title)
        scroller = self._widget(self._layout(form, False, 0, 0), "QScrollArea")
        _set(scroller, widgetResizable=True)
        _property(scroller, "frameShape", "enum", "QFrame::NoFrame")
        body = add(scroller, "widget", name="page", **{"class": "QWidget"})
        add_all(_property(body, "minimumSize", "size"), width=page.width - _SCROLL_BAR, height=page.height)
        _set(body, styleSheet=STYLE)
        self._fill(body, page.body, PADDING)
        custom = add(root, "customwidgets")
        for name, (base, module) in _CLASSES.items():
            values = {"class": name, "extends": base, "header": f"pydm.widgets.{module}"}
            add_all(add(custom, "customwidget"), **values, container=int(base == "QFrame"))
        return xml_text(root).replace(ANY_BPM, f"${{{MACRO}}}")

    def _named(self, parent: Element, tag: str, kind: str) -> Element:
        self._counts[kind] += 1
        return add(parent, tag, name=f"{kind}_{self._counts[kind]}", **{"class": kind})

    def _widget(self, layout: Element, kind: str, share: int = 1) -> Element:
        """Its size comes from the layout alone, never from its text, so nothing moves when a value changes."""
        widget = self._named(add(layout, "item"), "widget", kind)
        policy = _property(widget, "sizePolicy", "sizepolicy")
        policy.attrib |= {"hsizetype": "Ignored", "vsizetype": "Ignored"}
        add_all(policy, horstretch=share, verstretch=share)
        return widget

    def _layout(self, parent: Element, across: bool, gap: int, margin: int) -> Element:
        layout = self._named(parent, "layout", "QHBoxLayout" if across else "QVBoxLayout")
        _property(layout, "spacing", "number", gap)
        for side in ("left", "top", "right", "bottom"):
            _property(layout, f"{side}Margin", "number", margin)
        return layout

    def _fill(self, frame: Element, box: Box, margin: int) -> None:
        layout = self._layout(frame, box.across, box.gap, margin)
        for child in box.children:
            widget = self._child(layout, child)
            if child.size:
                for name, other in (("minimumSize", 0), ("maximumSize", _UNLIMITED)):
                    width, height = (child.size, other) if box.across else (other, child.size)
                    add_all(_property(widget, name, "size"), width=width, height=height)

    def _child(self, layout: Element, child: Widget) -> Element:
        def new(kind: str, **values: object) -> Element:
            widget = self._widget(layout, kind, child.share)
            _set(widget, **values)
            return widget

        match child:
            case Box():
                widget = new("QFrame", **({"role": "panel"} if child.panel else {}))
                self._fill(widget, child, PADDING * child.panel)
            case Label(text=""):
                widget = new("QWidget")
            case Label():
                style = f"color: {child.colour};" + " font-weight: bold;" * child.bold
                style += f" font-size: {child.font}px;" * (child.font != FONT)
                widget = new("QLabel", text=child.text, styleSheet=style)
                _property(widget, "textFormat", "enum", "Qt::PlainText")
                _align(widget, child.align)
            case Reading():
                widget = new("PyDMLabel", toolTip=child.hint, alarmSensitiveBorder=False)
                self._reading(widget, child)
            case Entry():
                widget = new("PyDMLineEdit", toolTip=child.hint, alarmSensitiveBorder=False)
                _set(widget, channel=_channel(child.pv))
                _align(widget, "right")
            case Put():
                widget = new("PyDMPushButton", text=child.text, pressValue=str(child.value))
                _set(
                    widget, showConfirmDialog=True, confirmMessage=child.question, channel=_channel(child.pv)
                )
            case Link():
                widget = new("PyDMRelatedDisplayButton", text=child.text, showIcon=False)
                self._link(widget, child)
            case Plot():
                widget = self._guarded(layout, child, child.guards)
            case _:
                raise TypeError(child)
        return widget

    def _reading(self, widget: Element, reading: Reading) -> None:
        _align(widget, reading.align)
        _set(widget, showUnits=reading.units, disconnectedText="disconnected")
        if reading.long_text:
            _set(widget, wordWrap=True)
            _property(widget, "displayFormat", "enum", "PyDMLabel::String", qt=False)
        if reading.digits is not None:
            _set(widget, precisionFromPV=False, precision=reading.digits)
            _property(widget, "displayFormat", "enum", "PyDMLabel::Exponential", qt=False)
        _set(widget, channel=_channel(reading.pv))

    def _link(self, widget: Element, link: Link) -> None:
        _set(
            widget,
            filenames=[f"{link.page}.ui"],
            openInNewWindow=not link.in_place,
            alarmSensitiveBorder=False,
        )
        if link.bpm is not None:
            _set(widget, macros=[{MACRO: link.bpm}], toolTip=f"<qt>{html.escape(link.bpm)}</qt>")
        if link.status is not None:
            _set(widget, role="tile", channel=_channel(link.status))

    def _guarded(self, layout: Element, plot: Plot, guards: tuple[Guard, ...]) -> Element:
        """A frame for the first guard, which holds its two notices and then the next frame or the plot."""
        frame = self._widget(layout, "PyDMFrame", plot.share)
        _set(frame, channel=_channel(guards[0].pv))
        inside = self._layout(frame, True, 0, 0)
        for role, text in (("invalid", guards[0].notice), ("disconnected", "Disconnected")):
            notice = self._widget(inside, "QLabel")
            _set(notice, text=text, role=role)
            _align(notice, "center")
        if guards[1:]:
            self._guarded(inside, plot, guards[1:])
        else:
            self._plot(inside, plot)
        return frame

    def _plot(self, layout: Element, plot: Plot) -> None:
        widget = self._widget(layout, "PyDMWaveformPlot")
        low, high = plot.y_range or (-1, 1)
        axis = {"name": "y", "orientation": "left", "minRange": low, "maxRange": high}
        _set(widget, yAxes=[axis | {"autoRange": plot.y_range is None, "logMode": plot.logarithmic}])
        for name, colour in (("backgroundColor", Colour.FIELD), ("axisColor", Colour.AXIS)):
            red, green, blue = colour.rgb
            add_all(_property(widget, name, "color", qt=False), red=red, green=green, blue=blue)
        _set(widget, showYGrid=True, maxRedrawRate=_REDRAWS_A_SECOND, curves=list(map(_curve, plot.traces)))
        if plot.x_range:
            _set(widget, autoRangeX=False, minXRange=float(plot.x_range[0]), maxXRange=float(plot.x_range[1]))
