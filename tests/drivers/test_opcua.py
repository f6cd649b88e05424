"""OPC UA faults and security. tests/interop has those that need another stack."""

import asyncio
import random
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from asyncua import Client, ua
from asyncua.server.address_space import AttributeService
from cryptography.hazmat.primitives import serialization
from relay import Relay
from tag_maps import OPCUA, driver, node, plan, values
from waiting import until

from loopwright.api.certificates import make_certificate
from loopwright.core.errors import InputError
from loopwright.drivers import LinkFaults, ServerOptions, open_server
from loopwright.drivers.opcua import session
from loopwright.drivers.opcua.credentials import der, read_identity

PVS = {"a": node("A"), "b": node("B")}
MVS = {"u": node("U")}


@pytest.fixture(scope="module")
def plain():
    heard = []
    options = ServerOptions(private=True, on_write=heard.append, logins={"me": "open sesame"})
    with open_server(plan(OPCUA, PVS, MVS), options) as server:
        server.set({"a": 1.25, "b": 2.5})
        yield SimpleNamespace(
            server=server, heard=heard, port=int(server.address.rpartition(":")[2])
        )


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    return make_certificate(folder).link_keys | make_certificate(folder, server=True).link_keys


@pytest.fixture
def login(monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "open sesame")
    return {"user": "me", "password_env": "PLC_PASSWORD"}


def reaching(port, **keys):
    return {"protocol": "opcua", "url": f"opc.tcp://127.0.0.1:{port}", **keys}


def test_garbage_truncation_and_delay_never_give_a_value_that_was_not_sent(plain):
    chance = random.Random(7)

    def spoil(reply):
        cut, noise = chance.randrange(1, len(reply)), chance.randbytes(chance.randrange(1, 200))
        if not reply.startswith(b"MSG") or len(reply) > 200 or chance.random() < 0.7:
            return reply
        if chance.random() < 0.15:
            time.sleep(0.08)
            return reply
        return chance.choice([b"", noise, reply[:cut], reply[cut:], noise + reply, reply * 2])

    seen = {"a": set(), "b": set()}
    with Relay(plain.port) as relay, driver(reaching(relay.port, timeout="50ms"), PVS) as client:
        for turn in range(100):
            # Steps of a login may each take seconds, so only those of a session are spoiled.
            relay.alter_reply = spoil if client.counters.connected else lambda reply: reply
            name = "ab"[turn % 2]
            seen[name].add(values(client.read((name,), insist=True))[name])
    assert seen == {"a": {None, 1.25}, "b": {None, 2.5}}


def test_a_write_that_timed_out_is_not_repeated_and_the_newest_wins(plain, login):
    link = reaching(plain.port, timeout="200ms", allow_plain_password=True, **login)
    with driver(link, mv=MVS) as client:
        until(lambda: client.write({"u": 1})["u"].confirmed)
        plain.heard.clear()
        plain.server.inject(LinkFaults(delay=0.5))
        assert not client.write({"u": 80})["u"].confirmed
        plain.server.inject(LinkFaults())
        until(lambda: client.write({"u": 10})["u"].confirmed)
    written = [write.values["u"] for write in plain.heard]
    assert written.count(80) <= 1 and written[-1] == plain.server.get("u") == 10


def test_a_server_that_states_no_limit_but_has_one_gets_smaller_calls(plain, monkeypatch):
    read = AttributeService.read

    def one_at_a_time(service, parameters):
        if len(parameters.NodesToRead) > 1:
            raise ua.uaerrors.BadTooManyOperations
        return read(service, parameters)

    monkeypatch.setattr(AttributeService, "read", one_at_a_time)
    with driver(reaching(plain.port), PVS) as client:
        assert values(client.read(("a", "b"))) == {"a": 1.25, "b": 2.5}


def test_an_idle_session_is_kept_alive_and_its_keys_are_renewed(plain, monkeypatch):
    make = session.new_client

    def short_lived(*arguments):
        client = make(*arguments)
        client.secure_channel_timeout = 400
        return client

    monkeypatch.setattr(session, "new_client", short_lived)
    with Relay(plain.port) as relay, driver(reaching(relay.port), PVS) as client:
        client.read(("a",))
        relay.sent.clear()
        until(lambda: relay.sent.count(b"OPNF") >= 2 and relay.sent.count(b"MSGF") >= 2)
        assert client.read(("a",))["a"].good and client.counters.connects == 1
        client.close()
        until(lambda: relay.connections == 0)


def test_a_driver_works_inside_a_running_event_loop_as_in_a_notebook(plain):
    async def cell():
        with driver(reaching(plain.port), PVS) as client:
            return client.read(("a",))["a"].value

    assert asyncio.run(cell()) == 1.25


def test_security_is_never_given_up_because_the_server_lacks_it(plain, keys, login):
    with Relay(plain.port) as relay, driver(reaching(relay.port, **keys, **login), PVS) as client:
        assert "does not offer security SignAndEncrypt" in client.read(("a",))["a"].reason
    assert b"sesame" not in relay.sent


def test_a_password_is_withheld_from_a_pinned_server_that_wants_it_in_clear(keys, login, free_port):
    port = free_port()
    link = reaching(port, **keys | {"security": "None"}, **login)
    with (
        open_server(plan(link, PVS)),
        Relay(port) as relay,
        driver(link | reaching(relay.port), PVS) as client,
    ):
        assert "clear text" in client.read(("a",))["a"].reason
    assert b"sesame" not in relay.sent


def test_a_secured_link_is_served_with_its_own_security(keys, login, free_port, tmp_path):
    link = reaching(free_port(), **keys)
    by_certificate = {
        "user_certificate": keys["certificate"],
        "user_private_key": keys["private_key"],
    }

    async def without_encryption():
        client = Client(link["url"], 20)
        await client.connect_sessionless()
        try:
            await client.uaclient.create_session(ua.CreateSessionParameters())
            await client.activate_session()
        finally:
            await client.disconnect_sessionless()

    with open_server(plan(link | by_certificate, PVS, MVS)):
        with driver(link | by_certificate, PVS, MVS) as client:
            assert client.write({"u": 5})["u"].confirmed
        with driver(link, PVS, MVS) as client:
            assert client.read(("u",))["u"].value == 5
            assert "BadUserAccessDenied" in client.write({"u": 6})["u"].reason
        with driver(link | make_certificate(tmp_path).link_keys, PVS) as stranger:
            assert "trust list" in stranger.read(("a",))["a"].reason
        with pytest.raises(ua.uaerrors.BadSecurityChecksFailed):
            asyncio.run(without_encryption())
    with pytest.raises(InputError, match="certificate --server"):
        open_server(plan(link | {"server_private_key": None}))


def test_keys_are_read_in_either_form_and_may_be_locked(keys, tmp_path):
    made = read_identity(Path(keys["certificate"]), Path(keys["private_key"]), "test")
    pem = made.certificate.public_bytes(serialization.Encoding.PEM).decode()
    (tmp_path / "windows.cer").write_text(pem.replace("\n", "\r\n"), encoding="utf-16")
    lock = serialization.BestAvailableEncryption(b"word")
    locked = made.key.private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, lock
    )
    (tmp_path / "key").write_bytes(locked)
    again = read_identity(tmp_path / "windows.cer", tmp_path / "key", "test", "word")
    assert der(again.certificate) == der(made.certificate)
    with pytest.raises(InputError, match="key_password_file"):
        read_identity(tmp_path / "windows.cer", tmp_path / "key", "test")


def test_missing_and_mismatched_files_are_named_when_a_driver_is_opened(keys):
    cases = {
        "cannot read /nonexistent": {"certificate": "/nonexistent"},
        "is not the key of": {"private_key": keys["server_private_key"]},
        "not an RSA certificate": {"server_certificate": keys["private_key"]},
        "NO_SUCH_VARIABLE is not set": {"user": "me", "password_env": "NO_SUCH_VARIABLE"},
    }
    for words, change in cases.items():
        with pytest.raises(InputError, match=f"link.plc: .*{words}"):
            driver(OPCUA | keys | change)
