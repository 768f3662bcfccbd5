"""Open screens in PyDM, from the Python that nlbpm runs in, whether or not its environment is activated."""

import json
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
import sysconfig
import threading
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from nlbpm.errors import InputError
from nlbpm.loopback import HOST

_DEBIAN_PACKAGES = (
    "libegl1 libgl1 libdbus-1-3 libfontconfig1 libglib2.0-0 libgssapi-krb5-2 fonts-dejavu-core "
    "libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 libxcb-shape0"
)
_REPEATER_PORT = 5065
_REPEATER_CONFIRM = struct.pack("!HHHHI4s", 17, 0, 0, 0, 0, socket.inet_aton(HOST))
_TRY_QT = "from PySide6.QtWidgets import QApplication; QApplication([])"


def viewer_command(overview: Path) -> list[str]:
    """The command that shows a .ui file. It inherits the EPICS variables of whoever runs it."""
    if not all(map(find_spec, ("pydm", "PySide6"))):
        raise InputError("the screens need the gui extra: pip install 'nlbpm[gui]'")
    named = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")))
    if sys.platform == "linux" and not named:
        raise InputError("there is no display for the screens: run this on a desktop, or log in with ssh -X")
    # Qt aborts the process in which it cannot start.
    trial = subprocess.run([sys.executable, "-c", _TRY_QT], capture_output=True, text=True, check=False)
    if trial.returncode:
        lines = trial.stderr.strip().splitlines() or [f"exit code {trial.returncode}"]
        reason = lines[-1] if lines[0].startswith("Traceback") else lines[0]
        raise InputError(
            f"Qt cannot start: {reason}\nCheck that the display can be reached, and that Qt's system libraries "
            f"are there. On Debian or Ubuntu: apt install {_DEBIAN_PACKAGES}"
        )
    return _command(str(overview.absolute()))


def _command(screen: str, *options: str) -> list[str]:
    bare = (f"--hide-{bar}-bar" for bar in ("menu", "nav", "status"))
    return [sys.executable, "-m", "nlbpm.exports.viewer", *bare, *options, screen]


def _spare_repeater() -> None:
    """libca starts EPICS base's caRepeater, and prints an error on a host that has none.

    There it is given a port of ours to register with. No beacons come that way, as none would have anyhow.
    """
    if shutil.which("caRepeater") or os.environ.get("EPICS_CA_REPEATER_PORT") or _is_taken(_REPEATER_PORT):
        return
    own = socket.socket(type=socket.SOCK_DGRAM)
    own.bind((HOST, 0))
    os.environ["EPICS_CA_REPEATER_PORT"] = str(own.getsockname()[1])

    def confirm() -> None:
        while True:
            own.sendto(_REPEATER_CONFIRM, own.recvfrom(64)[1])

    threading.Thread(target=confirm, daemon=True).start()


def _is_taken(port: int) -> bool:
    with socket.socket(type=socket.SOCK_DGRAM) as trial:
        try:
            trial.bind((HOST, port))
        except OSError:
            return True
    return False


def prepare_pydm() -> None:
    # PyDM runs pyside6-uic by name.
    os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", os.defpath)])
    os.environ["QT_API"] = "pyside6"
    _spare_repeater()
    # pyqtgraph warns at each redraw of markers that are all NaN, as the crosses are while every BPM is usable.
    warnings.filterwarnings("ignore", "All-NaN slice")

    connection = import_module("pydm.data_plugins.epics_plugins.pyepics_plugin_component").Connection
    add_listener, is_connected = connection.add_listener, import_module("epics.ca").isConnected

    def add_and_look_again(self: Any, channel: Any) -> None:
        """If a PV connects just as PyDM finds that it has not, its widgets would stay disconnected for ever."""
        add_listener(self, channel)
        if not self.connected and is_connected(self.pv.chid):
            self.send_connection_state(conn=True)

    def open_window(_: Any, screen: str, macros: Any = None, **__: Any) -> None:
        subprocess.Popen(_command(screen, "--macro", json.dumps(macros or {})))

    connection.add_listener = add_and_look_again
    import_module("pydm").PyDMApplication.new_pydm_process = open_window


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Qt's loop would swallow a KeyboardInterrupt.
    prepare_pydm()
    import_module("pydm_launcher.main").main()
