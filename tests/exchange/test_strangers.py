"""Real processes and Mosquitto: wrong tickets, other versions, forgeries, passwords and TLS."""

import datetime
import ipaddress
import re
import subprocess
import sys

import paho.mqtt.client as mqtt
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from scenes import MIB

from swapmeet.protocol import Ticket
from swapmeet.protocol.wire.ticket import address_of, issue


def test_a_ticket_of_another_exchange_is_turned_away_by_the_embedded_broker(stage):
    scene = stage(1)
    scene.coordinator()
    other = issue(address_of(Ticket.parse(scene.ticket)))
    peer = scene.peer(1, "--ticket", other, "--patience", 3)
    assert "ticket's key is not that of" in peer.exits(1).stderr


def test_another_manifest_than_expected(stage):
    scene = stage(2)
    coordinator, before = scene.coordinator(), scene.paths[1].read_bytes()
    refused = scene.peer(1, "--expect", "0" * 64).exits(2)
    assert f"offers manifest {scene.manifest.id}" in refused.stderr
    assert scene.paths[1].read_bytes() == before
    scene.finishes(coordinator, *scene.peers("--expect", scene.manifest.id.upper()))


def test_both_sides_are_told_of_another_protocol_version(stage, swapmeet):
    scene = stage(1)
    coordinator = scene.coordinator()
    program = (
        "import swapmeet.protocol.wire.sealing as s, swapmeet.cli as c; s.VERSION = 2; c.main()"
    )
    peer = swapmeet.start(
        [sys.executable, "-P", "-c", program, "peer", scene.paths[1], "--ticket", scene.ticket]
    )
    assert "speaks protocol version 1 and this one version 2" in peer.exits(1).stderr
    coordinator.says("speaks protocol version 2")


def test_bad_messages_are_counted_and_dropped(stage, mosquitto):
    scene, broker, seen = stage(3, pattern="stripes"), mosquitto(), []
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda *arguments: seen.append(arguments[2])
    client.connect("127.0.0.1", broker.port)
    client.subscribe("#")
    client.loop_start()
    try:
        coordinator = scene.coordinator("--broker", broker.url)
        peers = scene.peers("--rate", "40KiB")
        scene.until_under_way(1)
        recorded = list(seen)
        for topic in {message.topic for message in recorded}:
            frame = [message.payload for message in recorded if message.topic == topic][-1]
            for bad in (frame, frame[:-1] + bytes([frame[-1] ^ 1]), frame[:20], bytes(2 * MIB + 1)):
                client.publish(topic, bad, retain=True)
        scene.finishes(coordinator, *peers)
    finally:
        client.disconnect()
        client.loop_stop()
    traffic = b"".join(message.payload for message in seen)
    assert b"peer1" not in traffic
    assert scene.content[:32] not in traffic
    for process in (scene.report["coordinator"], *scene.report["peers"].values()):
        dropped = process["dropped_messages"]
        assert all(dropped[kind] for kind in ("forged", "replayed", "truncated", "oversized"))


def test_a_user_name_and_password(stage, mosquitto, need, tmp_path):
    scene, users = stage(2), tmp_path / "users"
    subprocess.run(
        [need("mosquitto_passwd", "mosquitto"), "-c", "-b", users, "pi", "s3cret"], check=True
    )
    broker = mosquitto("allow_anonymous false", f"password_file {users}")
    login = ("--username", "pi", "--password", "s3cret")
    assert "--password" in scene.coordinator("--broker", broker.url).exits(1).stderr
    coordinator = scene.coordinator("--broker", broker.url, "--verbose", *login)
    assert "--password" in scene.peer(1, *login[:3], "wrong").exits(1).stderr
    by_variable = scene.peer(2, *login[:2], "--verbose", env={"SWAPMEET_PASSWORD": "s3cret"})
    scene.finishes(coordinator, scene.peer(1, *login), by_variable)
    assert "s3cret" not in coordinator.stdout + coordinator.stderr + by_variable.stderr


def test_a_broker_with_users_that_also_admits_the_anonymous(stage, mosquitto, tmp_path):
    (tmp_path / "users").touch()
    scene, broker = stage(2), mosquitto(f"password_file {tmp_path / 'users'}")
    scene.finishes(scene.coordinator("--broker", broker.url), *scene.peers())


def certify(folder, name, issuer=None):
    """Writes NAME.crt and NAME.key, for 127.0.0.1. Without an issuer it is an authority."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer_name, issuer_key = issuer or (subject, key)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        issuer_name, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    for extension, is_critical in (
        (x509.BasicConstraints(ca=not issuer, path_length=None), True),
        (x509.KeyUsage(True, False, False, False, False, not issuer, False, False, False), True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), False),
        (x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False),
    ):
        builder = builder.add_extension(extension, is_critical)
    pem = serialization.Encoding.PEM
    (folder / f"{name}.crt").write_bytes(
        builder.sign(issuer_key, hashes.SHA256()).public_bytes(pem)
    )
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return subject, key


@pytest.fixture
def tls(mosquitto, tmp_path):
    authority = certify(tmp_path, "ca")
    for name in ("broker", "client"):
        certify(tmp_path, name, authority)
    broker = mosquitto(
        f"cafile {tmp_path}/ca.crt",
        f"certfile {tmp_path}/broker.crt",
        f"keyfile {tmp_path}/broker.key",
        "require_certificate true",
    )
    trust = ("--ca-file", tmp_path / "ca.crt")
    identity = ("--cert-file", tmp_path / "client.crt", "--key-file", tmp_path / "client.key")
    return broker.url.replace("mqtt", "mqtts"), trust, identity


def test_tls_with_client_certificates(stage, tls):
    scene, (url, trust, identity) = stage(2, size=8 * MIB), tls
    coordinator = scene.coordinator("--broker", url, *trust, *identity)
    assert scene.ticket.startswith("mqtts://")
    renamed = re.sub("127.0.0.1", "localhost", scene.ticket)
    mistakes = {
        "--ca-file": scene.peer(1, *identity),
        "--cert-file": scene.peer(2, *trust, "--patience", 3),
    }
    for advice, peer in mistakes.items():
        assert advice in peer.exits(1).stderr
    assert "mismatch" in scene.peer(1, "--ticket", renamed, *trust, *identity).exits(1).stderr
    scene.finishes(coordinator, *scene.peers(*trust, *identity))
