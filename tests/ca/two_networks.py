"""Run by test_beacons.py in an empty network namespace: makes two networks there and serves on them.

It prints, for each given EPICS_CAS_INTF_ADDR_LIST, the beacons heard and the searches that were answered.
"""

import asyncio
import json
import socket
import subprocess
import sys

from nlbpm.ca.environment import ServerSettings
from nlbpm.ca.searches import search_request
from nlbpm.ca.server import Server
from nlbpm.ca.store import PvSpec, Store

NETWORKS = ["192.0.2", "198.51.100"]
GROUP = "239.255.0.7"


def make_networks():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    lines = ["link set lo up"]
    for number, network in enumerate(NETWORKS):
        lines += [
            f"link add near{number} type veth peer name far{number}",
            f"address add {network}.1/24 broadcast + dev near{number}",
            f"link set near{number} up",
            f"link set far{number} up",
        ]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)


def udp(address):
    opened = socket.socket(type=socket.SOCK_DGRAM)
    opened.setblocking(False)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    opened.bind(address)
    return opened


async def sender_heard(listener):
    """The server shares this loop and the kernel delivers at once, so a few turns of the loop are enough."""
    for _ in range(20):
        await asyncio.sleep(0.001)
        try:
            return listener.recvfrom(1024)[1][0]
        except BlockingIOError:
            continue
    return None


async def observe(interfaces):
    variables = {"EPICS_CAS_INTF_ADDR_LIST": interfaces, "EPICS_CA_AUTO_ADDR_LIST": "NO"}
    seen = {"beacons": [], "broadcast": [], "multicast": []}
    listeners = [udp((f"{network}.255", 5065)) for network in NETWORKS]
    with Server(Store([PvSpec("pv")]), ServerSettings.from_environment(variables)):
        for network, listener in zip(NETWORKS, listeners, strict=True):
            with listener:
                seen["beacons"].append(await sender_heard(listener))
            for way, address in (("broadcast", f"{network}.255"), ("multicast", GROUP)):
                with udp((f"{network}.1", 0)) as client:
                    client.sendto(search_request("pv", 1), (address, 5064))
                    seen[way].append(await sender_heard(client))
    return seen


if __name__ == "__main__":
    make_networks()
    print(json.dumps({interfaces: asyncio.run(observe(interfaces)) for interfaces in sys.argv[1:]}))
