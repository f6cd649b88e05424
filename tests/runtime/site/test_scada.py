"""The northbound servers, as mbpoll and node-opcua see them."""

import contextlib
import math

import pytest
from peers import PeerError
from pymodbus.client import ModbusTcpClient
from site_rig import make_project
from waiting import until

from loopwright.api.ctl import connect
from loopwright.api.tags import tag_map
from loopwright.core.command import Command
from loopwright.core.errors import InputError

SITE = {
    "modbus": {"listen": "127.0.0.1:0", "write": True, "writers": ["127.0.0.1"]},
    "opcua": {"listen": "127.0.0.1:0", "write": True},
}
TAGS = {tag.name: tag for tag in tag_map(make_project()).tags}


def node(name):
    return TAGS[name].node


def port_of(rig):
    return int(rig.address("modbus").rpartition(":")[2])


@pytest.fixture
def modbus(rig, mbpoll):
    """Reads a tag at the address that the tag map gives, or writes values from there on."""

    def poll(name, *write):
        tag = TAGS[name]
        table = {"input": "-t3", "holding": "-t4"}[tag.table]
        table += ":float" if tag.register_type == "float32" else ""
        found = mbpoll(port_of(rig), table, "-B", f"-r{tag.address}", write=write)
        return found.get(tag.address)

    return poll


@pytest.fixture
def opcua(rig, node_opcua):
    """Writes {tag: (type, value)} as the operator, unless another login is given."""

    def write(values, **login):
        login = login or {"mode": "SignAndEncrypt", "user": "operator", "password": rig.token()}
        nodes = {node(name): value for name, value in values.items()}
        return node_opcua.write(rig.address("opcua"), nodes, **login)

    return write


def test_modbus_gives_values_quality_and_alarms(rig, modbus):
    rig.device.set({"top": 99.5, "bottom": math.nan})
    until(lambda: modbus("pv.top.alarms") == 0x8004 and modbus("pv.bottom.good") == 0)
    assert (modbus("pv.top.value"), modbus("pv.top.good")) == (99.5, 1)
    assert math.isnan(modbus("pv.bottom.value"))
    assert (modbus("pv.top.setpoint"), modbus("mv.reflux.mode")) == (96, 1)
    assert modbus("pv.top.ise") > 0 and modbus("monitor.level.value") == 50
    modbus("controller.acknowledge", 1)
    until(lambda: modbus("pv.top.alarms") == 4 and modbus("controller.acknowledge") == 0)
    beat = modbus("controller.heartbeat")
    until(lambda: modbus("controller.heartbeat") != beat)


def test_one_modbus_request_reads_a_whole_group(rig, mbpoll):
    for first, count in ((0, 6), (1000, 20), (12000, 12), (20000, 8)):
        assert len(mbpoll(port_of(rig), "-t3", f"-r{first}", f"-c{count}")) == count


def test_modbus_operates_a_loop(rig, modbus):
    modbus("pv.top.setpoint", 93.1, 2.5)  # As a float32, 93.1 is just below its limit.
    modbus("mv.reflux.mode", 0)
    modbus("mv.reflux.output", 3.5)
    until(lambda: rig.device.get("reflux") == 3.5)
    assert rig.orders() == ({"top": 93.1, "bottom": 2.5}, {"reflux": "manual", "steam": "auto"})


def test_a_wrong_modbus_write_is_refused_whole(rig, modbus, mbpoll):
    before = rig.orders()
    for name, *values in (
        ("pv.top.setpoint", 97, 4.5),
        ("mv.reflux.mode", 0, 9),
        ("mv.reflux.output", 1),
        ("controller.reset", 2),
    ):
        with pytest.raises(PeerError, match="Illegal data value"):
            modbus(name, *values)
    with pytest.raises(PeerError, match="Illegal data value"):
        mbpoll(port_of(rig), "-t4", "-r1000", write=[0x42C2, 0, 0x7FC0, 0])  # 97 and NaN
    with pytest.raises(PeerError, match="Illegal data address"):
        mbpoll(port_of(rig), "-t4", "-r1000", write=[0x42C2])  # Half of a float
    assert rig.orders() == before


def test_a_modbus_client_that_is_not_listed_reads_but_cannot_write(rig):
    before = rig.orders()
    with ModbusTcpClient("127.0.0.1", port=port_of(rig), source_address=("127.0.0.2", 0)) as other:
        assert other.read_input_registers(0).registers == [1]
        assert other.write_register(TAGS["mv.reflux.mode"].address, 0).exception_code == 1
    assert rig.orders() == before
    until(lambda: "127.0.0.2 via modbus" in [e["who"] for e in rig.events(kind="refused")])


def test_opcua_gives_typed_values_with_quality(rig, node_opcua):
    rig.device.set({"top": 95.25, "bottom": math.nan})
    names = ["pv.top.value", "pv.top.good", "mv.steam.mode", "pv.bottom.value"]

    def read():
        found = node_opcua.read(rig.address("opcua"), [node(name) for name in names])
        return found if found[3]["status"] != "Good" else None

    *good, bad = until(read)
    seen = [(each["value"], each["type"], each["status"]) for each in good]
    assert seen == [(95.25, "Double", "Good"), (True, "Boolean", "Good"), (1, "UInt16", "Good")]
    assert bad["status"].startswith("Bad")


def test_opcua_operates_a_loop(rig, opcua):
    order = {
        "pv.top.setpoint": ("Double", 97.5),
        "mv.steam.mode": ("UInt16", 0),
        "mv.steam.output": ("Double", 0.75),
    }
    assert opcua(order) == ["Good"] * 3
    until(lambda: rig.device.get("steam") == 0.75)
    assert rig.orders() == ({"top": 97.5, "bottom": 0.5}, {"reflux": "auto", "steam": "manual"})


def test_no_opcua_write_succeeds_without_the_operators_login(rig, opcua):
    before, move = rig.orders(), {"pv.top.setpoint": ("Double", 97.5)}
    assert opcua(move, mode="None") == ["BadUserAccessDenied"]
    assert opcua(move, user="viewer", password=rig.token("viewer")) == ["BadUserAccessDenied"]
    for user, password in (("operator", rig.token("viewer")), ("admin", "admin")):
        with pytest.raises(PeerError, match=r"BadUserAccessDenied|BadIdentityToken"):
            opcua(move, user=user, password=password)
    assert rig.orders() == before


def test_a_wrong_opcua_write_is_refused_whole(rig, opcua):
    before = rig.orders()
    for name, value, outcome in (
        ("pv.bottom.setpoint", ("Double", 4.5), "BadOutOfRange"),
        ("pv.bottom.setpoint", ("Double", "NaN"), "BadOutOfRange"),
        ("pv.bottom.setpoint", ("String", "1"), "BadTypeMismatch"),
        ("mv.steam.mode", ("UInt16", 9), "BadOutOfRange"),
        ("pv.bottom.value", ("Double", 1), "BadNotWritable"),
    ):
        right, wrong = opcua({"pv.top.setpoint": ("Double", 97.5), name: value})
        assert (right[:3], wrong) == ("Bad", outcome), value
    assert rig.orders() == before


def test_every_interface_gets_the_same_checks_and_the_same_record(rig, modbus, opcua):
    ctl = connect(rig.controller.folder)
    for value in (94.5, 91.5):
        rig.command({"setpoint": {"top": value}})
        opcua({"pv.top.setpoint": ("Double", value)})
        with contextlib.suppress(PeerError):
            modbus("pv.top.setpoint", value)
        with contextlib.suppress(InputError):
            ctl.submit(Command(setpoint={"top": value}))

    for kind, value in (("command", "94.5"), ("refused", "91.5")):

        def recorded(kind=kind, value=value):
            found = [event for event in rig.events(kind=kind) if value in event["text"]]
            return found if len(found) == 4 else None

        events = until(recorded)
        assert len({event["text"] for event in events}) == 1
        assert {event["who"].rpartition(" via ")[2] for event in events} == {
            "http",
            "opcua",
            "modbus",
            "ctl",
        }
