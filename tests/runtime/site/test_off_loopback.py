"""A controller as a site runs it: on every interface, with TLS, and with writing left off."""

import socket
import ssl

import httpx
import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from peers import PeerError
from site_rig import running_rig
from waiting import until

from loopwright.drivers.opcua.certificates import make_identity, save_identity

SETPOINT = "nsu=urn:loopwright;s=pv.top.setpoint"


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exposed")
    identity = make_identity("console", hosts=["127.0.0.1"])
    save_identity(identity, folder / "console.der", folder / "console.key")
    (folder / "console.pem").write_bytes(identity.certificate.public_bytes(Encoding.PEM))
    trust = ssl.create_default_context(cafile=folder / "console.pem")
    trust.verify_flags &= ~ssl.VERIFY_X509_STRICT
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with running_rig(
        folder,
        http="0.0.0.0:0",
        verify=trust,
        certificate="console.pem",
        private_key="console.key",
        hosts=["Rig.example"],
        modbus={"listen": "127.0.0.1:0", "order": "CDAB", "writers": ["127.0.0.1"]},
        opcua={"listen": f"0.0.0.0:{port}"},
    ) as rig:
        yield rig


def test_reading_needs_a_token(rig):
    paths = rig.http.get("/api/openapi.json", headers=rig.bearer("viewer")).json()["paths"]
    for path in set(paths) - {"/health"}:
        assert rig.http.get(path).status_code == 401, path
    assert rig.http.get("/health").json() == {"ok": True}
    assert rig.http.get("/").is_success
    assert rig.http.get("/metrics", headers=rig.bearer("viewer")).is_success


def test_nothing_is_served_in_clear(rig):
    assert rig.address().startswith("https://")
    with pytest.raises(httpx.TransportError):
        httpx.get(rig.address().replace("https", "http"), trust_env=False)
    assert rig.command({"setpoint": {"top": 97}}).is_success


def test_it_answers_only_to_its_own_names(rig):
    for host, status in (("rig.example:443", 200), ("192.0.2.1", 200), ("other.example", 403)):
        answer = rig.http.get("/api/status", headers={"Host": host, **rig.bearer()})
        assert answer.status_code == status


def test_modbus_is_read_only_until_writing_is_switched_on(rig, mbpoll):
    port, before = int(rig.address("modbus").rpartition(":")[2]), rig.orders()
    until(lambda: mbpoll(port, "-t4:float", "-r1000") == {1000: 96})
    with pytest.raises(PeerError, match="Illegal data address"):
        mbpoll(port, "-t4:float", "-r1000", write=[97])
    assert rig.orders() == before


def test_opcua_needs_a_login_and_encryption_and_is_read_only(rig, node_opcua):
    url, before = rig.address("opcua").replace("0.0.0.0", "127.0.0.1"), rig.orders()
    viewer = {"user": "viewer", "password": rig.token("viewer")}
    for refused in ({"mode": "SignAndEncrypt"}, {"mode": "None", **viewer}):
        with pytest.raises(PeerError):
            node_opcua.read(url, [SETPOINT], **refused)
    until(
        lambda: node_opcua.read(url, [SETPOINT], mode="SignAndEncrypt", **viewer)[0]["value"] == 96
    )
    operator = {"mode": "SignAndEncrypt", "user": "operator", "password": rig.token()}
    assert node_opcua.write(url, {SETPOINT: ("Double", 97)}, **operator) == ["BadNotWritable"]
    assert rig.orders() == before
