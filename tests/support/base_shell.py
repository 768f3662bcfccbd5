"""An EPICS base IOC that runs a given database and takes commands of the IOC shell."""

import sys

from nlbpm.loopback import free_port, loopback_environment
from support.processes import Process

_MAIN = """
import ctypes, os, sys
from epicscorelibs import ioc
if len(sys.argv) > 2:
    ioc.dbCore.asSetFilename(sys.argv[2].encode())
ioc.start_ioc(database=sys.argv[1])
print("command done", flush=True)
for line in sys.stdin:
    ioc.Com.iocshCmd(line.strip().encode())
    ctypes.CDLL(None).fflush(None)
    print("command done", flush=True)
os._exit(0)
"""


class BaseShell(Process):
    def __init__(self, folder, database, access_rules=None, environment=None):
        self.port, self._commands = free_port(), 1
        files = {folder / f"{self.port}.db": database}
        if access_rules is not None:
            files[folder / f"{self.port}.acf"] = access_rules
        for path, text in files.items():
            path.write_text(text)
        environment = loopback_environment(serve=self.port) | (environment or {})
        super().__init__([sys.executable, "-c", _MAIN, *files], folder / f"{self.port}.log", environment)
        try:
            self.wait_for_log("command done")
        except BaseException:
            self.kill()
            raise

    def run(self, command):
        """What the command printed."""
        self.popen.stdin.write(command.encode() + b"\n")
        self.popen.stdin.flush()
        self._commands += 1
        self.wait_for_log("command done", count=self._commands)
        return self.log.split("command done")[-2]
