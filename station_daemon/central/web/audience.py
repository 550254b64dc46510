"""Decides for each request whether it gets the operator's view or the public one."""

import logging
import socket
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from station_daemon.central.config.web import WebConfig

_log = logging.getLogger(__name__)

_PROXY_HEADERS = ("forwarded", "x-forwarded", "x-original-", "via", "x-real-ip", "cf-connecting-ip", "true-client-ip")


def _address(text: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _is_forwarded(scope: Scope, headers: Headers) -> bool:
    # A bare proxy_pass in nginx adds no header, and names the upstream as the host. It can be told only by this habit.
    is_bare_nginx = scope["http_version"] == "1.0" and headers.get("connection") == "close"
    return is_bare_nginx or any(name.startswith(_PROXY_HEADERS) for name in headers)


class Audience:
    def __init__(self, config: WebConfig, operator: ASGIApp, public: ASGIApp) -> None:
        self._config, self._operator, self._public = config, operator, public
        self._public_port = config.public_address and config.public_address[1]
        self._networks = [ip_network(network, strict=False) for network in config.trusted_networks]
        names = ("localhost", socket.gethostname().partition(".")[0], config.address[0], *config.trusted_hosts)
        self._hosts = {name.lower().rstrip(".") for name in names}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_public = self._config.public or scope["server"][1] == self._public_port
        if not is_public and (doubt := self._doubt(scope)):
            _log.info("a request gets the public view, since it %s", doubt)
            is_public = True
        await (self._public if is_public else self._operator)(scope, receive, send)

    def _doubt(self, scope: Scope) -> str:
        """Why the request may not be the operator's."""
        headers, own = Headers(scope=scope), _address(scope["server"][0])
        client = _address(scope["client"][0]) if scope["client"] else None
        if not (client and (client.is_loopback or client == own or any(client in each for each in self._networks))):
            return "comes from a machine that is not in web.trusted_networks"
        if _is_forwarded(scope, headers) and not self._config.trust_proxy:
            return "came through a proxy, and web.trust_proxy is not set"
        if not self._is_own_host(headers.get("host", "localhost"), own):
            return "names a host that is not in web.trusted_hosts"
        return ""

    def _is_own_host(self, header: str, own: IPv4Address | IPv6Address | None) -> bool:
        """Any web page can point a name of its own at this machine. The port is free, since tunnels change it."""
        try:
            host = (urlsplit(f"//{header}").hostname or "").rstrip(".")
        except ValueError:
            return False
        address = _address(host)
        return host in self._hosts or (address is not None and (address.is_loopback or address == own))
