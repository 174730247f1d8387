"""Passwords and TLS, against a Mosquitto that asks for them."""

import subprocess

import pytest
from live_support import Broker, program

PASSWORD = "pässword #1"


@pytest.mark.parametrize("source", ["file", "environment"])
def test_the_password_logs_in_and_is_shown_nowhere(start_bridge, tmp_path, monkeypatch, source):
    users, secret = tmp_path / "users", tmp_path / "secret"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "kviff", PASSWORD], check=True)

    def bridge_with(password):
        secret.write_text(f"{password}\r\n \n", encoding="utf-8-sig")
        monkeypatch.setenv("KVIFF_MQTT_PASSWORD", password if source == "environment" else "the file wins")
        return start_bridge(
            broker, {"mqtt.username": "kviff", "mqtt.password_file": secret if source == "file" else ""}
        )

    with Broker(tmp_path, "allow_anonymous false", f"password_file {users}").start() as broker:
        wrong = bridge_with(PASSWORD + "!")
        refused = wrong.status(lambda values: "refused the login" in values["message"])
        right = bridge_with(PASSWORD).connected()
        broker.client(prepare=lambda client: client.username_pw_set("kviff", PASSWORD)).hear("keys", "hall", -70)
        assert right.readings(1) == [("hall", "keys", -70.0)]
        right.graph.until(lambda: "refused the login" in wrong.said() and "connected to" in right.said())
        parameters = [parameter.value for parameter in right.node.get_parameters_by_prefix("").values()]
        assert "kviff" in parameters
        assert PASSWORD not in f"{parameters} {refused} {wrong.said()} {right.said()}"


def certificate(folder, name, subject):
    """A self-signed certificate and its key."""
    files = folder / f"{name}.crt", folder / f"{name}.key"
    command = [program("openssl"), "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-subj", f"/CN={name}", "-addext", f"subjectAltName={subject}", "-out", files[0], "-keyout", files[1]]
    subprocess.run(command, check=True, capture_output=True)
    return files


@pytest.mark.parametrize(
    ("subject", "given", "message"),
    [
        ("IP:127.0.0.1", ("ca_file", "cert_file", "key_file"), "connected to"),
        ("IP:127.0.0.1", ("cert_file", "key_file"), "is not trusted (self"),
        ("DNS:other.invalid", ("ca_file", "cert_file", "key_file"), "is not trusted (IP address mismatch"),
        ("IP:127.0.0.1", (), "whether it needs mqtt.tls"),
    ],
)
def test_tls_checks_both_sides(start_bridge, tmp_path, subject, given, message):
    (served, served_key), (own, own_key) = (
        certificate(tmp_path, "broker", subject),
        certificate(tmp_path, "bridge", "DNS:b"),
    )
    files = {"ca_file": served, "cert_file": own, "key_file": own_key}
    lines = f"cafile {own}", f"certfile {served}", f"keyfile {served_key}", "require_certificate true"
    with Broker(tmp_path, *lines, "allow_anonymous true").start() as broker:
        bridge = start_bridge(broker, {f"mqtt.{name}": files[name] for name in given})
        values = bridge.status(lambda values: not values["message"].startswith("connecting"))
        assert message in values["message"]
