import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from nlbpm.loopback import loopback_environment
from support.live import Rig

ROOT = Path(__file__).parent.parent

# Before any EPICS library is imported, and inherited by every process that a test starts.
for variable in [name for name in os.environ if name.startswith("EPICS_")]:
    del os.environ[variable]
os.environ.update(loopback_environment())
os.environ.setdefault("NLBPM_CACHE_DIR", str(ROOT / ".maps_cache"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000)  # Each full collection searches all of Numba.

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """Gives the path of a file from a working accelerator, or skips: those files are not ours to ship."""

    def find(name):
        path = Path(os.environ.get("NLBPM_REAL_DATA", ROOT.parent / "shared" / "data")) / name
        if not path.exists():
            pytest.skip(f"{name} is outside data and is not here; NLBPM_REAL_DATA names its folder")
        return path

    return find


@pytest.fixture
def rig(tmp_path):
    with Rig(tmp_path) as rig:
        yield rig
