"""Where beacons go and what they say, and on which networks searches are heard."""

import json
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from nlbpm.ca.environment import ServerSettings
from nlbpm.ca.server import Server
from nlbpm.ca.store import PvSpec, Store
from nlbpm.loopback import HOST, free_port, loopback_environment
from support.base_shell import BaseShell
from support.serving import Loop

FIRST, SECOND, GROUP = "192.0.2.1", "198.51.100.1", "239.255.0.7"
BOTH, NEITHER = [FIRST, SECOND], [None, None]
# For each list of interfaces: whom each network hears beacons from, and who answers its multicast searches.
EXPECTED = {
    "": (BOTH, NEITHER),
    f"{FIRST} {SECOND}": (BOTH, NEITHER),
    f"{HOST} {SECOND}": ([None, SECOND], NEITHER),
    HOST: (NEITHER, NEITHER),
    GROUP: (BOTH, BOTH),
    f"{SECOND} {GROUP}": ([None, SECOND], [None, SECOND]),
}


def test_beacons_say_what_those_of_base_say(tmp_path):
    def first_three(server_port):
        beacons = set()  # Base sends its first one twice.
        while len(beacons) < 3:
            beacons.add(repeater.recv(64).replace(server_port.to_bytes(2), b".."))
        return beacons

    def listening():
        opened = socket.socket(type=socket.SOCK_DGRAM)
        opened.settimeout(30)
        opened.bind((HOST, free_port()))
        return opened, {"EPICS_CAS_BEACON_PORT": str(opened.getsockname()[1])}

    repeater, variables = listening()
    with repeater, BaseShell(tmp_path, 'record(ai, "pv") {}', environment=variables) as base:
        theirs = first_three(base.port)
    repeater, variables = listening()
    settings = ServerSettings.from_environment(loopback_environment(serve=free_port()) | variables)
    with repeater, Loop() as loop:
        assert first_three(loop.start(Server(Store([PvSpec("pv")]), settings)).port) == theirs


def test_beacons_go_to_a_searched_hosts_repeater_and_not_to_its_search_port():
    variables = {
        "EPICS_CA_ADDR_LIST": "127.0.0.2:5070 127.0.0.2:5071",
        "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
    }
    assert ServerSettings.from_environment(variables).beacons == (("127.0.0.2", 5065),)


def test_each_served_network_gets_beacons_from_its_own_address_and_has_its_searches_answered():
    """In a network namespace of its own, from which nothing can leave."""
    isolated = ["unshare", "--map-root-user", "--net"]
    can_run = shutil.which("unshare") and shutil.which("ip")
    if not can_run or subprocess.run([*isolated, "ip", "link", "add", "type", "veth"]).returncode:
        pytest.skip("no network namespace can be made here")
    script = Path(__file__).with_name("two_networks.py")
    printed = subprocess.check_output([*isolated, sys.executable, script, *EXPECTED], timeout=150)
    assert json.loads(printed) == {
        interfaces: {"beacons": served, "broadcast": served, "multicast": multicast}
        for interfaces, (served, multicast) in EXPECTED.items()
    }
