"""Tag servers, and what is alike in the drivers of all protocols."""

import gc
import logging
import math
import os
import random
import socket
import threading
import tracemalloc
from types import SimpleNamespace

import psutil
import pytest
from scripted_modbus import with_crc
from tag_maps import OPCUA, RTU, RTU_OVER_TCP, TCP, at, driver, node, plan, served, values
from waiting import until

from loopwright.core.errors import InputError, UnreachableError
from loopwright.drivers import LinkFaults, Quality, ServerOptions, open_server

REGISTERS = (
    {"y": at("input", 0, "float32"), "n": at("input", 2, "int16", factor=0.1)},
    {
        "u": at("holding", 0, "float32", readback=at("holding", 0, "float32")),
        "relay": at("coil", 0, cycle="2s"),
    },
)
NODES = (
    {"y": node("Y"), "n": node("N", type="int16", factor=0.1)},
    {"u": node("U", readback=node("U")), "relay": node("Relay", cycle="2s")},
)
SECRETS = {"certificate": "/nonexistent", "private_key": "/nonexistent"}
SECRETS |= {"server_certificate": "/nonexistent", "user": "me", "password_file": "/nonexistent"}
LINKS = {"tcp": TCP, "rtu": RTU, "rtu-over-tcp": RTU_OVER_TCP, "opcua": OPCUA | SECRETS}


@pytest.fixture(scope="module", params=LINKS)
def shared(request):
    """A private server: the link's address and its secret files do not even exist."""
    rig = SimpleNamespace(kind=request.param, on_write=None)
    rig.tags = NODES if request.param == "opcua" else REGISTERS
    link = LINKS[request.param] | ({"quiet": "10ms"} if "rtu" in request.param else {})
    with served(link, *rig.tags, on_write=lambda write: rig.on_write(write)) as (
        rig.server,
        rig.client,
    ):
        yield rig


@pytest.fixture
def rig(shared):
    shared.heard = []
    shared.on_write = shared.heard.append
    shared.server.set({"y": 1.5, "n": -10, "u": 0, "relay": 0})
    yield shared
    shared.server.inject(LinkFaults())
    shared.client.close()
    until(lambda: shared.client.read(("u",), insist=True)["u"].good)


def another_client(rig, **keys):
    rig.client.close()
    return driver(
        {"protocol": rig.server.link.protocol, **rig.server.link.options, **keys}, *rig.tags
    )


def test_only_a_clients_writes_are_reported(rig):
    rig.server.set({"u": 4, "u.readback": 99})
    found = values(rig.client.read(("y", "n", "u", "u.readback")))
    assert found == {"y": 1.5, "n": -10, "u": 4, "u.readback": 4}
    assert rig.heard == []
    rig.client.write({"u": 2.5})
    rig.client.write({"relay": 1})
    assert [write.values for write in rig.heard] == [{"u": 2.5}, {"relay": 1}]
    assert rig.heard[0].client == (rig.server.address if rig.kind == "rtu" else "127.0.0.1")
    assert (rig.server.get("u"), rig.server.get("u.readback")) == (2.5, 2.5)


@pytest.mark.parametrize(("bad", "other"), [("y", "n"), ("n", "y")])
def test_one_tag_goes_bad_and_recovers_alone(rig, bad, other):
    rig.server.set({bad: math.nan})
    readings = rig.client.read(("y", "n"))
    assert (readings[bad].good, readings[other].good) == (False, True)
    assert math.isnan(rig.server.get(bad))
    rig.server.set({bad: 3})
    assert rig.client.read(("y", "n"))[bad].value == 3


def test_a_published_value_saturates_instead_of_wrapping(rig):
    rig.server.set({"n": math.inf})
    assert rig.client.read(("n",))["n"].value == 3276.7


@pytest.mark.parametrize("refusal", [InputError, PermissionError, UnreachableError])
def test_the_owner_can_refuse_a_write(rig, refusal):
    def refuse(_):
        raise refusal

    rig.on_write = refuse
    assert "refused" in rig.client.write({"u": 2.5})["u"].reason
    assert rig.server.get("u") == 0


@pytest.mark.parametrize(
    ("faults", "quality"),
    [
        (LinkFaults(busy=1), Quality.REFUSED),
        (LinkFaults(loss=1), Quality.LOST),
        (LinkFaults(delay=0.6), Quality.LOST),
        (LinkFaults(disconnected=True), Quality.LOST),
    ],
    ids=["busy", "loss", "delay", "disconnected"],
)
def test_an_injected_fault_is_seen_and_then_ends(rig, faults, quality):
    timeout = "20s" if faults.busy else "200ms"
    with another_client(rig, timeout=timeout) as client:
        until(lambda: client.read(("y",))["y"].good)
        rig.server.inject(faults)
        assert client.read(("y",))["y"].quality is quality
        rig.server.inject(LinkFaults())
        until(lambda: client.read(("y",))["y"].good)


def test_a_hundred_reconnects_leak_no_sockets_threads_or_memory(rig, caplog):
    caplog.set_level(logging.CRITICAL, "asyncua")  # pytest keeps every record.

    def reconnect(times):
        for _ in range(times):
            if rig.kind == "rtu":
                rig.client.close()
            else:
                rig.server.inject(LinkFaults(disconnected=True))
                until(lambda: not rig.client.read(("y",), insist=True)["y"].good)
                rig.server.inject(LinkFaults())
            until(lambda: rig.client.read(("y",), insist=True)["y"].good)

    def held():
        gc.collect()
        tasks = sum(type(x).__name__ == "Task" and not x.done() for x in gc.get_objects())
        return psutil.Process().num_fds(), threading.active_count(), tasks

    reconnect(3)
    before, connects = held(), rig.client.counters.connects
    tracemalloc.start()
    try:
        reconnect(100)
        until(lambda: all(now <= then for now, then in zip(held(), before, strict=True)), 20)
        allowed = 100_000 if rig.kind == "opcua" else 40_000
        until(lambda: held() and tracemalloc.get_traced_memory()[0] < allowed, 20)
    finally:
        tracemalloc.stop()
    assert rig.client.counters.connects >= connects + 100


def test_noise_from_a_client_does_not_stop_the_server(rig):
    chance = random.Random(2)
    for _ in range(20):
        noise = chance.randbytes(chance.randrange(1, 200))
        if rig.kind == "rtu":
            with open(rig.server.address, "wb", buffering=0, opener=no_controlling_tty) as line:
                line.write(noise)
        else:
            port = int(rig.server.address.rpartition(":")[2])
            with socket.create_connection(("127.0.0.1", port)) as connection:
                connection.sendall(noise)
    assert until(lambda: values(rig.client.read(("y",)))["y"]) == 1.5
    assert rig.heard == []


def no_controlling_tty(path, _):
    return os.open(path, os.O_WRONLY | os.O_NOCTTY)


@pytest.mark.parametrize(
    ("request_body", "reply"),
    [
        ("04 0002 0001", "04 02 0000"),
        ("04 0002 0002", "84 02"),  # Past the last tag.
        ("04 0000 0000", "84 03"),
        ("04 0000 007e", "84 03"),
        ("2b 0e 01 00", "ab 01"),
        ("05 0000 1234", "85 03"),
        ("10 0001 0002 04 0000 0000", "90 02"),  # Half of a float.
        ("10 0000 0002 04 7fc0 0000", "90 03"),  # NaN.
        ("10 0000 0002 02 0000", "90 03"),
        ("06 0004 0001", "86 02"),  # A PV in a holding register.
    ],
)
def test_a_modbus_server_refuses_as_the_standard_says(request_body, reply):
    pvs = REGISTERS[0] | {"held": at("holding", 4, "int16")}
    with served(RTU_OVER_TCP, pvs, REGISTERS[1]) as (server, _):
        address = ("127.0.0.1", server.link.options["port"])
        with socket.create_connection(address, 20) as connection:
            connection.sendall(with_crc(bytes.fromhex("01" + request_body)))
            assert connection.recv(300) == with_crc(bytes.fromhex("01" + reply))


def test_a_server_takes_the_projects_port_on_loopback_only(free_port):
    port = free_port()
    with open_server(plan(TCP | {"port": port}, *REGISTERS)):
        listening = [each.laddr for each in psutil.Process().net_connections()]
        assert [each.ip for each in listening if each.port == port] == ["127.0.0.1"]
        for same_port in (TCP | {"port": port}, OPCUA | {"url": f"opc.tcp://plc.invalid:{port}"}):
            with pytest.raises(InputError, match=f"cannot listen on 127.0.0.1:{port} .*in use"):
                open_server(plan(same_port))


def test_a_serial_link_is_served_on_a_pseudo_terminal_unless_a_port_is_named():
    with open_server(plan(RTU, *REGISTERS)) as server:
        assert server.address.startswith("/dev/pts/")
    with pytest.raises(InputError, match="no such port"):
        open_server(plan(RTU), ServerOptions(serial_port="/nonexistent/tty"))
