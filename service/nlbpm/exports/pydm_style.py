"""The Qt style sheet of the PyDM screens. It shows the alarms itself, whatever a site's own sheet does."""

from nlbpm.exports.screens.widgets import FONT, Colour

_MINOR, _MAJOR, _INVALID, _DISCONNECTED = (f'[alarmSeverity="{severity}"]' for severity in range(1, 5))
_WHITE = "background: white; color: black"
_SHUT, _OPEN = "qproperty-maximumSize: 0px 100000px", "qproperty-maximumSize: 100000px 100000px"

_RULES = {
    "#page": f"background: {Colour.PAGE}",
    "#page QWidget": f"font-size: {FONT}px",
    'QFrame[role="panel"]': f"background: {Colour.PANEL}; border-radius: 4px",
    "PyDMLabel, PyDMLineEdit": f"background: {Colour.FIELD}; color: {Colour.TEXT}; padding: 0 4px",
    "PyDMLineEdit": f"border: 1px solid {Colour.FAINT}",
    f"PyDMLabel{_MINOR}": f"background: {Colour.MINOR}; color: white",
    f"PyDMLabel{_MAJOR}": f"background: {Colour.MAJOR}; color: white",
    f"PyDMLabel{_INVALID}": f"background: {Colour.INVALID}; color: white; text-decoration: line-through",
    f"PyDMLabel{_DISCONNECTED}, PyDMLineEdit{_DISCONNECTED}": _WHITE,
    "PyDMPushButton, PyDMRelatedDisplayButton": (
        f"background: {Colour.BUTTON}; color: {Colour.TEXT}; border: none; border-radius: 3px"
    ),
    "PyDMPushButton:disabled": f"background: {Colour.PAGE}; color: {Colour.BUTTON}",
    "PyDMPushButton:hover, PyDMRelatedDisplayButton:hover": f"border: 1px solid {Colour.TEXT}",
    '#page QPushButton[role="tile"]': f"background: {Colour.OK}; color: white; font-size: 12px; border-radius: 2px",
    f'#page QPushButton[role="tile"]{_MINOR}': f"background: {Colour.MINOR}",
    f'#page QPushButton[role="tile"]{_MAJOR}': f"background: {Colour.MAJOR}",
    f'#page QPushButton[role="tile"]{_INVALID}': f"background: {Colour.INVALID}",
    f'#page QPushButton[role="tile"]{_DISCONNECTED}': _WHITE,
    # PyDM's plots know nothing of alarms, and keep their last curves when the IOC is gone. So each is in a frame
    # that does know, beside two notices, and only one of the three has any width.
    "#page PyDMFrame": f"background: {Colour.FIELD}; border-radius: 0",
    "PyDMFrame > PyDMWaveformPlot": f"{_OPEN}; border: none",
    "PyDMFrame > PyDMFrame": _OPEN,
    "PyDMFrame > QLabel": _SHUT,
    f"PyDMFrame{_INVALID} > PyDMFrame, PyDMFrame{_DISCONNECTED} > PyDMFrame": _SHUT,
    f"PyDMFrame{_INVALID} > PyDMWaveformPlot, PyDMFrame{_DISCONNECTED} > PyDMWaveformPlot": _SHUT,
    f'PyDMFrame{_INVALID} > QLabel[role="invalid"]': f"{_OPEN}; color: {Colour.FAINT}",
    f'PyDMFrame{_DISCONNECTED} > QLabel[role="disconnected"]': f"{_OPEN}; {_WHITE}",
}
STYLE = "\n".join(f"{selector} {{ {rule}; }}" for selector, rule in _RULES.items())
