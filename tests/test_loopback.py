import subprocess
import sys

from nlbpm.loopback import free_port


def test_two_processes_never_pick_the_same_port_even_before_either_serves():
    ours = {free_port() for _ in range(500)}
    script = "from nlbpm.loopback import free_port; print(*(free_port() for _ in range(15_000)))"
    theirs = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.split()
    assert len(ours | set(map(int, theirs))) == 15_500
