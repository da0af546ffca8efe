"""Where results may be delivered. Only the operator names these places, in POLYTOMO_DESTINATIONS."""

import re
from dataclasses import dataclass, field

import httpx

from polytomo.client.documents import DestinationKind
from polytomo.errors import InputError
from polytomo.web import Endpoint

_KINDS: dict[str, DestinationKind] = {
    "dicom": "dicom",
    "dicomweb+http": "dicomweb",
    "dicomweb+https": "dicomweb",
    "http": "webhook",
    "https": "webhook",
}
_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)
_FORMS = "dicom://AE@host:port, dicomweb+https://host/path or https://host/path"


@dataclass(frozen=True)
class Destination:
    """Its URL may hold a password or a secret path, so it goes into no status, log line or error message."""

    name: str
    kind: DestinationKind
    url: str = field(repr=False)

    @property
    def needs_result(self) -> bool:
        return self.kind != "webhook"


def parse_destinations(text: str) -> dict[str, Destination]:
    """Reads `name=URL,…`. Raises ValueError with a message that quotes no URL."""
    destinations: dict[str, Destination] = {}
    for number, entry in enumerate(filter(str.strip, text.split(",")), start=1):
        name, equals, url = (part.strip() for part in entry.partition("="))
        if not equals or not _NAME.fullmatch(name) or name == "none":
            raise ValueError(
                f"entry {number} must be name=URL, with a name of letters, digits, '.', '-' and '_' other than none; "
                "write a comma inside a URL as %2C"
            )
        if name in destinations:
            raise ValueError(f"the name {name} stands twice")
        destinations[name] = Destination(name, _kind_of(name, url), url)
    return destinations


def _kind_of(name: str, url: str) -> DestinationKind:
    kind = _KINDS.get(url.partition("://")[0].lower())
    if kind is None or (kind == "webhook" and not _has_host(url)):
        raise ValueError(f"the URL of {name} must look like {_FORMS}")
    try:
        if kind == "webhook":
            Endpoint.parse(url)
        else:
            from polytomo.result.exports.sending import parse_destination

            parse_destination(url)
    except InputError as error:
        raise ValueError(f"{name}: {error}") from None
    return kind


def _has_host(url: str) -> bool:
    try:
        return bool(httpx.URL(url).host)
    except (httpx.InvalidURL, ValueError):
        return False
