"""TLS, mutual TLS and logins against servers that insist on them."""

import os
import shutil
import subprocess

import pytest
from confluent_kafka.admin import ScramCredentialInfo, ScramMechanism, UserScramCredentialUpsertion

from tests.support.kafka import LocalBroker, can_run_jars
from tests.support.ports import unused_port
from tests.support.posts import post
from tests.support.redis import RedisServer
from tests.support.worlds import EXAMPLES

SECRET = "s3cret-pa55word"
WRONG = "wr0ng-pa55word"
MODEL = {"m": EXAMPLES["hawkes"]}


@pytest.fixture(scope="module")
def certificates(tmp_path_factory, need):
    """One authority signs the server's and the client's. The client's key has a password."""
    need(shutil.which("openssl"), "openssl")
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, *options):
        command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-subj", f"/CN={name}"]
        command += ["-keyout", f"{name}.key", "-out", f"{name}.pem", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"
    make("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    make("server", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", "-passout", f"pass:{SECRET}", *signed)
    (folder / "both.pem").write_text(
        (folder / "server.key").read_text() + (folder / "server.pem").read_text()
    )
    (folder / "secret").write_text(f"{SECRET}\n")
    return folder


def trust(folder):
    return {"ca_file": str(folder / "ca.pem")}


def identity(folder):
    files = {"cert_file": "client.pem", "key_file": "client.key", "key_password_file": "secret"}
    return trust(folder) | {name: str(folder / file) for name, file in files.items()}


@pytest.fixture(scope="module")
def guarded(certificates, need):
    need(can_run_jars(), "Java and Maven, to start a Kafka with TLS and SASL")
    login = "org.apache.kafka.common.security.{} required {};"
    settings = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": certificates / "both.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": certificates / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
    }
    for name in "login", "both":
        at = f"listener.name.{name}"
        settings[f"{at}.plain.sasl.jaas.config"] = login.format(
            "plain.PlainLoginModule", f'user_us="{SECRET}"'
        )
        for bits in 256, 512:
            settings[f"{at}.scram-sha-{bits}.sasl.jaas.config"] = login.format(
                "scram.ScramLoginModule", ""
            )
    listeners = {"TLS": "SSL", "MUTUAL": "SSL", "LOGIN": "SASL_PLAINTEXT", "BOTH": "SASL_SSL"}
    with LocalBroker(certificates, listeners, settings) as broker:
        admin = broker.admin()
        for mechanism in ScramMechanism.SCRAM_SHA_256, ScramMechanism.SCRAM_SHA_512:
            user = UserScramCredentialUpsertion(
                "us", ScramCredentialInfo(mechanism, 4096), SECRET.encode()
            )
            admin.alter_user_scram_credentials([user])["us"].result(30)
        broker.send(broker.topic(1, "posts"), [post("u")])
        yield broker


@pytest.mark.parametrize(
    ("listener", "tls", "mechanism"),
    [
        ("TLS", trust, None),
        ("MUTUAL", identity, None),
        ("LOGIN", None, "SCRAM-SHA-256"),
        ("BOTH", trust, "PLAIN"),
        ("BOTH", trust, "SCRAM-SHA-512"),
    ],
)
def test_kafka_lets_in_the_right_credentials_only(
    pipeline, guarded, certificates, listener, tls, mechanism
):
    made = pipeline(guarded, sources={"posts": {"topic": "posts"}}, models=MODEL)
    sasl = mechanism and {
        "mechanism": mechanism,
        "username": "us",
        "password_file": str(certificates / "secret"),
    }
    kafka = {
        "bootstrap_servers": guarded.addresses[listener],
        "tls": tls and tls(certificates),
        "sasl": sasl,
    }
    made.configure(kafka=kafka)
    output = made.catch_up().stderr
    assert made.prediction("m")["events_seen"] == 1

    if not mechanism:
        made.configure(kafka={"tls": None})
        made.configure(kafka={"tls": trust(certificates) if tls is identity else {}})
    wrong = {"STREAMER_KAFKA__SASL__PASSWORD": WRONG} if mechanism else {}
    error = made.catch_up(expect=1, env=os.environ | wrong).stderr
    cause = "uthentication" if mechanism else "certificate" if tls is trust else ""
    assert f"Cannot reach Kafka at {guarded.addresses[listener]}" in error and cause in error
    assert "pa55word" not in output + error


def test_redis_with_mutual_tls_and_an_acl_user(pipeline, broker, certificates, need, tmp_path):
    need(shutil.which("redis-server"), "redis-server, since the embedded Valkey has no TLS")
    port, files = unused_port(), {"cert": "server.pem", "key": "server.key", "ca-cert": "ca.pem"}
    options = [
        part for name, file in files.items() for part in (f"--tls-{name}-file", certificates / file)
    ]
    with RedisServer(tmp_path, "--tls-port", str(port), *options) as server:
        made = pipeline(
            broker, server, sources={"posts": {"topic": (topic := broker.topic())}}, models=MODEL
        )
        rules = f"~{made.name}:*", "+@all", "-@dangerous", "+info"
        server.client.execute_command("ACL", "SETUSER", "us", "on", f">{SECRET}", *rules)
        made.configure(
            redis={
                "url": f"rediss://127.0.0.1:{port}",
                "username": "us",
                "tls": identity(certificates),
            },
            http={"token_file": str(certificates / "secret")},
        )
        broker.send(topic, [post("u", ago_s=ago_s) for ago_s in (900, 500, 0)])
        daemon = made.start(env={"STREAMER_REDIS__PASSWORD": SECRET})
        made.wait_for("m", lambda d: (d["events_seen"], d["status"]) == (3, "ready"))

        routes = "/", "/metrics", "/v1/models", "/v1/models/m", "/v1/predictions/m/u"
        answers = [daemon.http(route, Authorization=f"Bearer {SECRET}") for route in routes]
        assert {status for status, _ in answers} == {200} and daemon.http("/healthz")[0] == 200
        assert {
            daemon.http(r, **h)[0] for r in routes for h in ({}, {"Authorization": "Bearer x"})
        } == {401}
        assert daemon.http("/v1/models/m", "DELETE", Authorization=f"Bearer {SECRET}")[0] == 405
        shown = [daemon.log, *(body for _, body in answers), *daemon.refit_process.cmdline()]

        # A commit that would be denied part-way is denied whole.
        server.client.execute_command("ACL", "SETUSER", "us", "-unlink")
        shown.append(daemon.wait_for_exit(1))
        assert "may not run UNLINK" in shown[-1]

        for url in (
            f"rediss://us:{WRONG}@127.0.0.1:{port}",
            f"rediss://127.0.0.1:{port}?password={WRONG}",
        ):
            made.configure(redis={"url": url})
            shown.append(made.catch_up(expect=1).stderr)
            assert f"Cannot use Redis at 127.0.0.1:{port}" in shown[-1]
        made.configure(redis={"url": f"rediss://us:{WRONG}/x@127.0.0.1:{port}"})
        shown.append(made.catch_up(expect=2).stderr)
        assert "pa55word" not in "".join(shown)
