"""Host names and certificates as text, with the standard library alone: a station has no `cryptography`."""

import ipaddress
import re
import ssl
from datetime import datetime

_HOST_NAME = re.compile(r"(?!.{254})(?:(?!-)[a-z0-9_-]{1,63}\.)*(?![0-9]+$)(?!-)[a-z0-9_-]{1,63}")
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
# RFC 5280, 4.1.2.5: the first two times in a certificate's DER. A year has two digits until 2049, and then four.
_VALIDITY = re.compile(rb"\x30[\x1e\x20\x22](?:(?:\x17\x0d|\x18\x0f)(\d{12}|\d{14})Z){2}")


def address_in(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return None if "%" in host else ipaddress.ip_address(host)
    except ValueError:
        return None


def plain_host(host: str) -> str | None:
    """A DNS name or IP address as a certificate spells it. None if it is neither."""
    if address := address_in(host.strip("[]")):
        return str(address)
    try:
        name = host.removesuffix(".").encode("idna").decode().lower()
    except UnicodeError:
        return None
    return name if _HOST_NAME.fullmatch(name) else None


def certificates_in(text: str) -> str:
    """The certificates alone, without any key or remark beside them, and with mail's indents and spaces removed."""
    return "".join(re.sub(r"\s*\n\s*", "\n", found) + "\n" for found in _CERTIFICATE.findall(text))


def expiry_s(text: str) -> float:
    """The Unix time at which the first certificate ends, which `ssl` tells only of a peer or an authority."""
    certificate = _CERTIFICATE.search(text)
    if not (certificate and (found := _VALIDITY.search(ssl.PEM_cert_to_DER_cert(certificate[0])))):
        raise ValueError("there is no certificate")
    century = "20" if len(found[1]) == 12 else ""
    return datetime.strptime(f"{century}{found[1].decode()}Z", "%Y%m%d%H%M%S%z").timestamp()
