"""New certificates, and those that the `openssl` program made for earlier releases."""

import re
import ssl
import subprocess
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from station_daemon.enrolment import certificates
from station_daemon.enrolment.tls_text import expiry_s
from station_daemon.runtime.checkup import check
from station_daemon.station import checks
from tests.enrolment.staged import Server, login_problem
from tests.support import need_program

AUTHORITY, BROKER = "etc/sferic/authority/ca", "etc/mosquitto/certs/broker"
CURVE = "EC -pkeyopt ec_paramgen_curve:P-256"


def openssl(folder, words):
    subprocess.run([need_program("openssl"), *words.split()], cwd=folder, check=True, capture_output=True)


def shake_hands_strictly(server, authority, host="127.0.0.1"):
    """As Python does by default from 3.13 on."""
    serving, asking = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context(cadata=authority)
    serving.load_cert_chain(server / f"{BROKER}.crt", server / f"{BROKER}.key")
    asking.verify_flags |= ssl.VERIFY_X509_STRICT
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, broker = asking.wrap_bio(down, up, server_hostname=host), serving.wrap_bio(up, down, server_side=True)
    for end in (client, broker):
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    client.do_handshake()


def certify_as_release_0_3(server, algorithm=CURVE, key_id="hash"):
    new = "req -x509 -new -config /dev/null"
    for words in (
        f"genpkey -algorithm {algorithm} -out {AUTHORITY}.key",
        f"genpkey -algorithm {CURVE} -out {BROKER}.key",
        f"{new} -subj /CN=sferic-ca -days 36500 -key {AUTHORITY}.key -out {AUTHORITY}.crt "
        "-addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign "
        f"-addext subjectKeyIdentifier={key_id}",
        f"{new} -subj /CN=broker -days 3650 -key {BROKER}.key -out {BROKER}.crt -CA {AUTHORITY}.crt "
        f"-CAkey {AUTHORITY}.key -addext basicConstraints=CA:FALSE -addext extendedKeyUsage=serverAuth "
        "-addext authorityKeyIdentifier=keyid -addext subjectAltName=IP:127.0.0.1,DNS:localhost",
    ):
        openssl(server.root, words)
    authority = (server / f"{AUTHORITY}.crt").read_text()
    for copy in ("etc/mosquitto/certs/ca.crt", "etc/sferic/central-secrets/ca.crt"):
        (server / copy).write_text(authority)
    return authority


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_new_certificates_pass_strict_verification(shared_server, host):
    shake_hands_strictly(shared_server, (shared_server / f"{AUTHORITY}.crt").read_text(), host)


def test_a_station_whose_clock_is_in_1970_accepts_new_certificates(shared_server):
    openssl(shared_server.root, f"verify -attime 60 -x509_strict -trusted {AUTHORITY}.crt {BROKER}.crt")


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "key_id"), [(CURVE, "hash"), ("RSA", "01:02:03"), ("ED25519", "hash")])
def test_certificates_from_openssl_are_kept_and_renewed_with_no_visit_to_a_station(server, cleanup, algorithm, key_id):
    authority = certify_as_release_0_3(server, algorithm, key_id)
    station, before, served = server.enrol("almaty").station.mqtt, server.files(), server / f"{BROKER}.crt"
    assert server.secure().files() == before
    old = served.read_text()
    server.sferic("setup", "central", "--renew")
    assert (served.read_text() != old, certificates.hosts_of(served.read_text())) == (True, ["127.0.0.1", "localhost"])
    shake_hands_strictly(server, authority)
    cleanup.enter_context(server.start_broker())
    assert login_problem(station) == ""


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        (f"{AUTHORITY}.key", certificates.new_key(), "is not the key of its ca.crt"),
        (f"{AUTHORITY}.key", "damaged", "PEM files with no passphrase"),
        (f"{AUTHORITY}.crt", "damaged", "whose key is not in"),
        (f"{BROKER}.crt", "damaged", "must be PEM files"),
    ],
    ids=["another key", "key", "authority", "broker"],
)
def test_a_wrong_or_damaged_file_is_explained(server, name, text, words):
    (server / name).write_text(text)
    assert words in server.refusal(1, "setup", "central", "--renew")


@pytest.mark.parametrize("name", [AUTHORITY, BROKER])  # one ends after 2049, and so has a longer form of date
def test_a_station_reads_the_same_expiry_as_the_server(shared_server, name):
    key, certificate = ((shared_server / f"{name}.{kind}").read_text() for kind in ("key", "crt"))
    assert expiry_s(key + certificate) == certificates.end_of(certificate).timestamp()
    with pytest.raises(ValueError, match="no certificate"):
        expiry_s(key)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "value", "state"),
    [("_VALID_FROM", datetime.now(UTC) + timedelta(9), "is not valid yet"), ("BROKER_DAYS", -9, "has expired")],
    ids=["early", "late"],
)
def test_the_clock_is_named_and_gps_tells_if_it_is_the_cause(tmp_path, cleanup, monkeypatch, setting, value, state):
    monkeypatch.setattr(certificates, setting, value)
    server = Server(tmp_path / "server").secure()
    cleanup.enter_context(server.start_broker())
    refusal = login_problem(server.central.mqtt)
    assert re.match(rf"by this machine's clock, which says 2.*certificate {state}: set the clock.*--renew", refusal)

    def judged(gps_ahead_days):
        gps_ns, locked = time.time_ns() + gps_ahead_days * 86_400 * 10**9, SimpleNamespace(state="locked")
        sensing = SimpleNamespace(timing=SimpleNamespace(listening=(0, gps_ns), status=lambda: locked))
        return checks.with_gps_date([check("broker", refusal, "")], sensing)[0].words

    days, side = (10, "behind") if setting == "_VALID_FROM" else (-10, "ahead of")
    assert f"that clock is 10 days {side} GPS: set the clock" in judged(days)
    for words in (judged(0), judged(-days)):
        assert ("--renew" in words, "set the clock" in words) == (True, False)
