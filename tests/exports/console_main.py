"""PyDM as `viewer` starts it, with an operator's hands and eyes: one JSON request a line in, one answer a line out."""

import faulthandler
import json
import select
import sys

from nlbpm.exports.viewer import prepare_pydm

prepare_pydm()

import pydm  # noqa: E402
from pydm import widgets  # noqa: E402
from pydm_launcher.main import main  # noqa: E402
from PySide6.QtCore import QPoint, Qt, QTimer  # noqa: E402
from PySide6.QtTest import QTest  # noqa: E402
from PySide6.QtWidgets import QApplication, QLabel, QMessageBox, QPushButton, QScrollArea, QWidget  # noqa: E402

# PyDM deadlocks if a page that it has left is collected while it connects another.
PAGES = []


def window():
    return QApplication.instance().main_window


def shown(kind):
    return [
        each
        for each in window().display_widget().findChildren(kind)
        if each.isVisible() and not each.visibleRegion().isEmpty()
    ]


def look():
    picture = window().grab().toImage()

    def colour(widget):
        return picture.pixelColor(widget.mapTo(window(), QPoint(3, 3))).name()

    def points(values):
        return [] if values is None else values.tolist()

    return {
        "labels": [each.text() for each in shown(QLabel) if type(each) is QLabel],
        "readings": {each.channel: [each.text(), colour(each)] for each in shown(widgets.PyDMLabel)},
        "tiles": {
            each.channel: colour(each) for each in shown(widgets.PyDMRelatedDisplayButton) if each.channel
        },
        "curves": {
            curve.y_address: [points(curve.xData), points(curve.yData)]
            for plot in shown(widgets.PyDMWaveformPlot)
            for curve in plot._curves
        },
    }


def click(text, answer=None, index=0):
    """Returns the question that it asked, if any."""
    asked = []

    def reply():
        if isinstance(box := QApplication.activeModalWidget(), QMessageBox):
            asked.append(box.text())
            QTest.mouseClick(box.button(getattr(QMessageBox, answer)), Qt.LeftButton)

    watch = QTimer(interval=10, timeout=reply)
    watch.start()
    QTest.mouseClick([each for each in shown(QPushButton) if each.text() == text][index], Qt.LeftButton)
    watch.stop()
    return asked


def enter(text, index=0):
    field = shown(widgets.PyDMLineEdit)[index]
    field.selectAll()
    QTest.keyClicks(field, text)
    QTest.keyClick(field, Qt.Key_Return)


def back():
    """PyDM gives the whole window the size of the page that it returns to, which would lose the bars' height."""
    page = window().display_widget()
    page.previous_display.resize(page.previous_display.size() + window().size() - page.size())
    window().back()


def home():
    while window().display_widget().previous_display:
        back()


def redraw():
    for plot in window().findChildren(widgets.PyDMWaveformPlot):
        plot.redrawPlot()


def clipped():
    """The texts that are wider than their widgets."""
    padding = {QLabel: 0, widgets.PyDMLabel: 8}
    return [
        each.text()
        for each in shown(QLabel)
        if not each.wordWrap()
        and each.fontMetrics().horizontalAdvance(each.text()) > each.width() - padding.get(type(each), 0)
    ]


def hidden_pixels():
    """How far the page can be scrolled, across and down."""
    (area,) = window().display_widget().findChildren(QScrollArea)
    return [area.horizontalScrollBar().maximum(), area.verticalScrollBar().maximum()]


def save_window(path):
    return window().grab().save(path)


def save(path):
    return window().findChild(QWidget, "page").grab().save(path)


def serve():
    if select.select([sys.stdin], [], [], 0)[0]:
        if not (line := sys.stdin.readline()):
            QApplication.quit()
            return
        name, arguments = json.loads(line)
        faulthandler.dump_traceback_later(60, exit=True)
        try:
            answer = globals()[name](*arguments)
        except Exception as error:
            answer = {"failed": repr(error)}
        faulthandler.cancel_dump_traceback_later()
        print(json.dumps(answer), flush=True)
    QTimer.singleShot(10, serve)


def run_with_operator(application):
    QTimer.singleShot(0, serve)
    return application.exec()


def open_here(application, file, macros, command_line_args):
    """Each further window would be a process of its own, out of the operator's reach."""
    PAGES.append(window().open(file, macros=macros))


pydm.PyDMApplication.new_pydm_process = open_here
pydm.PyDMApplication.exec_ = run_with_operator
main()
