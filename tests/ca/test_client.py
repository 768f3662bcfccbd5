import pytest
from pydantic import TypeAdapter

from nlbpm.ca.client import Client
from nlbpm.ca.environment import ClientSettings, ServerSettings
from nlbpm.ca.protocol import Kind
from nlbpm.ca.sinks import ScalarSink
from nlbpm.ca.store import PvSpec, Store
from nlbpm.config.keys.names import PvName
from nlbpm.errors import InputError
from nlbpm.loopback import HOST, loopback_environment
from support.processes import wait_for
from support.serving import Loop


@pytest.fixture
def loop():
    with Loop() as loop:
        yield loop


def watch(loop, names, settings):
    values = {}
    sink = ScalarSink(
        lambda batch, count: values.update((names[row[0]], row[1]) for row in batch[:count].tolist())
    )
    return loop.start(Client(names, sink, settings)), values


def test_pvs_are_found_through_a_name_server(rig, loop):
    base = rig.base({"raw": [4.0]})
    environment = loopback_environment() | {
        "EPICS_CA_ADDR_LIST": "",
        "EPICS_CA_NAME_SERVERS": f"{HOST}:{base.port}",
    }
    _, values = watch(loop, ["raw"], ClientSettings.from_environment(environment))
    wait_for(lambda: values.get("raw") == 4.0)


def test_base_is_asked_for_the_right_pv_whatever_the_length_of_its_name(rig, loop):
    lengths = {"n" * length: float(length) for length in range(1, 61)}
    base = rig.base({name: [value] for name, value in lengths.items()})
    client, values = watch(loop, [*lengths, f"{'n' * 60}.VAL"], ClientSettings(((HOST, base.port),)))
    wait_for(lambda: values == lengths | {client.names[-1]: 60.0})


def test_our_server_is_a_name_server_too(loop):
    store = Store([PvSpec("raw")])
    store.post("raw", 4.0)
    _, values = watch(loop, ["raw"], ClientSettings((), ((HOST, loop.serve(store).port),)))
    wait_for(lambda: values.get("raw") == 4.0)


def test_an_array_or_text_is_refused_as_a_scalar_with_the_reason(loop):
    store = Store([PvSpec("array", length=5), PvSpec("text", kind=Kind.STRING), PvSpec("fine")])
    client, values = watch(loop, ["array", "text", "fine"], ClientSettings(((HOST, loop.serve(store).port),)))
    wait_for(lambda: "fine" in values)
    assert [link.problem for link in client.links] == [
        "it is an array of 5, and a scalar is needed",
        "it is of type STRING, and a number is needed",
        None,
    ]
    assert list(values) == ["fine"]


def test_a_second_server_on_a_port_takes_another_tcp_port_as_base_does(loop):
    first = loop.serve(Store([PvSpec("a")]))
    assert loop.serve(Store([PvSpec("b")]), port=first.port).port != first.port


def test_no_automatic_list_and_no_addresses_means_no_broadcast():
    environment = {"EPICS_CA_AUTO_ADDR_LIST": "no", "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "no"}
    assert ClientSettings.from_environment(environment).search == ()
    assert ServerSettings.from_environment(environment).beacons == ()


def test_the_servers_variables_win_over_the_clients():
    environment = loopback_environment([1, 2]) | {
        "EPICS_CA_SERVER_PORT": "6000",
        "EPICS_CA_REPEATER_PORT": "6001",
    }
    assert ServerSettings.from_environment(environment).port == 6000
    settings = ServerSettings.from_environment(environment | {"EPICS_CAS_SERVER_PORT": "7000"})
    assert (settings.port, settings.interfaces, settings.beacons) == (7000, (HOST,), ((HOST, 6001),))
    assert ClientSettings.from_environment(environment).search == ((HOST, 1), (HOST, 2))


@pytest.mark.parametrize(
    ("name", "text"),
    [("EPICS_CAS_SERVER_PORT", "ca"), ("EPICS_CAS_SERVER_PORT", "70000"), ("EPICS_CAS_BEACON_PERIOD", "0")],
)
def test_a_wrong_variable_is_named(name, text):
    with pytest.raises(InputError, match=name):
        ServerSettings.from_environment(loopback_environment() | {name: text})


def test_an_input_may_be_written_with_ca_but_not_with_pva():
    name = TypeAdapter(PvName).validate_python
    assert (name("ca://SR:$(NAME):A"), name("SR:a/b")) == ("SR:$(NAME):A", "SR:a/b")
    with pytest.raises(ValueError, match=r"Channel Access only, so pva:// cannot be used; .* write SR:A"):
        name("pva://SR:A")
