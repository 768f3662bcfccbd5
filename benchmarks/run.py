"""Every row of docs/reference/performance.md but the soak, each beside its peer. Run it on an idle machine."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np

if __name__ == "__main__":
    cpu = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t: ")
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}, Numba {numba.__version__}"
    print(f"{os.cpu_count()} × {cpu or platform.machine()}; {versions}", flush=True)
    scripts = [
        Path(__file__).with_name(name)
        for name in ("fit.py", "live.py", "turns.py", "start.py", "streaming.py")
    ]
    sys.exit(max(subprocess.run([sys.executable, script]).returncode for script in scripts))
