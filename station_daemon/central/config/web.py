"""The [web] table of central's config."""

import re
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Annotated, Literal

from station_daemon.basics.config import About, SettingError

_LISTEN = re.compile(r"(?:\[([0-9A-Fa-f:.]+)]|([\w.-]+)):(\d{1,5})", re.ASCII)
_HOST = re.compile(r"[\w.-]{1,253}", re.ASCII)
_MOST_TRUSTED = 100
_TILES_EXAMPLE = "https://tiles.example.org/{z}/{x}/{y}.png"


def _address(key: str, text: str) -> tuple[str, int]:
    found = _LISTEN.fullmatch(text)
    if not found or not 0 < int(found[3]) < 2**16:
        raise SettingError(key, f'must be an address and a port such as "127.0.0.1:8080", not {text!r}')
    return found[1] or found[2], int(found[3])


@dataclass(frozen=True, kw_only=True)
class WebConfig:
    listen: Annotated[str, About("Address and port of the operator's map, which shows stations' roofs and places")] = (
        "127.0.0.1:8080"
    )
    public_listen: Annotated[
        str | None, About("Address and port of the public map, for a proxy or a network", example="127.0.0.1:8081")
    ] = None
    trusted_networks: Annotated[
        tuple[str, ...], About("Other machines that get the operator's view on listen", example=("192.168.1.0/24",))
    ] = ()
    trusted_hosts: Annotated[
        tuple[str, ...], About("Other names under which listen gives the operator's view", example=("sferic.lan",))
    ] = ()
    trust_proxy: Annotated[bool, About("Give that view through a proxy too. The proxy must ask for a login")] = False
    public: Annotated[bool, About("Give only the public view on listen too, even to this machine")] = False
    tile_url: Annotated[str | None, About("Tiles to draw over the built-in base map", example=_TILES_EXAMPLE)] = None
    tile_attribution: Annotated[str, About("The credit that the tiles' owner asks for, as plain text")] = ""
    source: Annotated[
        Literal["live", "simulated", "replay"],
        About("What the page calls its data. In a replay it follows the newest stroke, not the clock"),
    ] = "live"

    def __post_init__(self) -> None:
        if self.address[1] == (self.public_address or ("", 0))[1]:
            raise SettingError("public_listen", "must have another port than listen")
        self._check_trusted()
        if self.tile_url:
            fields = set(re.findall(r"{-?(.*?)}", self.tile_url)) - {"s", "r"}
            if not self.tile_url.startswith(("http://", "https://", "/")) or fields != {"x", "y", "z"}:
                raise SettingError("tile_url", f"must be a URL such as {_TILES_EXAMPLE}")

    def _check_trusted(self) -> None:
        for key in ("trusted_networks", "trusted_hosts"):
            if len(getattr(self, key)) > _MOST_TRUSTED:
                raise SettingError(key, f"may have at most {_MOST_TRUSTED} entries")
        for network in self.trusted_networks:
            try:
                ip_network(network, strict=False)
            except ValueError:
                raise SettingError("trusted_networks", f'holds {network!r}: write as in "192.168.1.0/24"') from None
        for host in self.trusted_hosts:
            if not _HOST.fullmatch(host):
                raise SettingError("trusted_hosts", f'holds {host!r}: write a name alone, as in "sferic.lan"')

    @property
    def address(self) -> tuple[str, int]:
        return _address("listen", self.listen)

    @property
    def public_address(self) -> tuple[str, int] | None:
        return None if self.public_listen is None else _address("public_listen", self.public_listen)

    @property
    def addresses(self) -> dict[str, tuple[str, int]]:
        """Each that is served, by its key."""
        return {"listen": self.address} | ({"public_listen": self.public_address} if self.public_address else {})
