"""The step of `sferic doctor` that warns before a certificate expires."""

import socket
import ssl
import time
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, NamedTuple

from station_daemon.basics.errors import InputError
from station_daemon.enrolment.tls_text import expiry_s
from station_daemon.link.broker import RENEW, MqttConfig, explain_date, readable_secret, tls_context
from station_daemon.link.mqtt import STEP_TIMEOUT_S
from station_daemon.runtime.checkup import Check, check, warning

_WARNING_DAYS = 90  # time enough to reach a remote roof
_SHORT_LIFE_SHARE = 0.2  # a public authority's lasts 90 days, and is renewed when a third is left
_DAY_S = 86_400


class _Expiry(NamedTuple):
    end_s: float
    notice_s: float
    what: str
    cure: str


def _expiry(fields: dict[str, Any], what: str, cure: str) -> _Expiry:
    start_s, end_s = (ssl.cert_time_to_seconds(fields[key]) for key in ("notBefore", "notAfter"))
    is_ours = "sferic-ca" in str(fields["issuer"])
    notice_s = _WARNING_DAYS * _DAY_S
    return _Expiry(end_s, notice_s if is_ours else min(notice_s, _SHORT_LIFE_SHARE * (end_s - start_s)), what, cure)


def _of_the_broker(config: MqttConfig, role: str) -> list[_Expiry]:
    """What it really serves, seen in a handshake with no login, which throws no daemon off."""
    context = tls_context(config)
    with (
        socket.create_connection((config.host, config.port), timeout=STEP_TIMEOUT_S) as connection,
        context.wrap_socket(connection, server_hostname=config.host) as secured,
    ):
        served: dict[str, Any] = secured.getpeercert() or {}
    cure = RENEW if role == "central" else f"{RENEW}, and set this station up with a new invitation"
    authorities = [known for known in context.get_ca_certs() if known["subject"] == served["issuer"]]
    expiries = [_expiry(known, "the authority's certificate", cure) for known in authorities if config.ca_file]
    return [_expiry(served, "the broker's certificate", RENEW), *sorted(expiries)[-1:]]


def check_certificates(config: MqttConfig, role: str) -> list[Check]:
    """Nothing without TLS, or if the handshake fails: the broker's own step says why."""
    expiries: list[_Expiry] = []
    if config.tls:
        with suppress(OSError, InputError):
            expiries += _of_the_broker(config, role)
    if config.cert_file:
        with suppress(InputError, ValueError):
            pem = readable_secret(config.cert_file, "mqtt.cert_file").read_text("latin-1")
            expiries.append(_Expiry(expiry_s(pem), _WARNING_DAYS * _DAY_S, "mqtt.cert_file", "issue a new one"))
    if not expiries:
        return []
    first = min(expiries, key=lambda expiry: expiry.end_s - expiry.notice_s)
    left_s = first.end_s - time.time()
    day = date(1970, 1, 1) + timedelta(seconds=first.end_s)  # not by gmtime, which ends in 2038 on a 32-bit Pi
    if 0 < left_s < first.notice_s:
        return [warning("certificates", f"{first.what} expires on {day}, in {left_s / _DAY_S:.0f} days: {first.cure}")]
    expired = left_s <= 0 and explain_date(f"{first.what} expired on {day}", first.cure)
    return [check("certificates", expired, f"valid to {day}")]
