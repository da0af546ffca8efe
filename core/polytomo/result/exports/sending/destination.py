"""The URLs of DICOM destinations. A URL may hold credentials, so a message names only its host and port."""

import re
from dataclasses import dataclass
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from polytomo.errors import InputError
from polytomo.web import Endpoint

_WEB_PORTS = {"dicomweb+http": 80, "dicomweb+https": 443}
_DICOM_PORT = 104
_OWN_AE_TITLE = "POLYTOMO"
_AE_TITLE = re.compile(r"(?=.*[^ ])[ -\[\]-~]{1,16}")
_FORMS = "dicom://AE@host:port, dicomweb+https://host/path or dicomweb+http://host/path"


@dataclass(frozen=True)
class DicomNode:
    """A storage SCP."""

    host: str
    port: int
    called_ae: str
    calling_ae: str

    @property
    def identity(self) -> str:
        """What tells it from another node."""
        return f"{self.called_ae}@{self.host}:{self.port}"

    def __str__(self) -> str:
        return f"The DICOM node at {self.host}:{self.port}"


@dataclass(frozen=True)
class DicomWebService:
    """A DICOMweb service, which stores what is posted to `studies`."""

    host: str
    port: int
    studies: Endpoint

    @property
    def identity(self) -> str:
        """What tells it from another service, whatever the login."""
        return self.studies.url.partition("?")[0]

    def __str__(self) -> str:
        return f"The DICOMweb service at {self.host}:{self.port}"


def is_dicom_url(url: str) -> bool:
    """Whether the URL has one of the schemes that `send` takes."""
    return url.lower().startswith(tuple(f"{scheme}://" for scheme in ("dicom", *_WEB_PORTS)))


def parse_destination(url: str) -> DicomNode | DicomWebService:
    """Checks a destination's URL without connecting to it."""
    if not is_dicom_url(url):
        raise InputError(f"A DICOM destination must look like {_FORMS}.")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        host = port = None
    # An unescaped / ? or # in a password ends the host early, so that a part of the login would pass for the host.
    if not host or port == 0 or parts.fragment or "@" in parts.path + parts.query:
        raise InputError(
            "The destination's URL has no valid host and port. In a password, path or query, "
            "write @ as %40, and in a password also / as %2F, ? as %3F and # as %23."
        )
    if parts.scheme == "dicom":
        return _node(parts, host, port or _DICOM_PORT)
    return _web_service(parts, host, port or _WEB_PORTS[parts.scheme])


def _node(parts: SplitResult, host: str, port: int) -> DicomNode:
    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    called, calling = unquote(parts.username or ""), options.pop("calling", _OWN_AE_TITLE)
    if not called or options or parts.password is not None or parts.path.strip("/"):
        raise InputError(
            "A DICOM node must look like dicom://AE@host:port, with ?calling=AE to set Polytomo's own AE title."
        )
    if not (_AE_TITLE.fullmatch(called) and _AE_TITLE.fullmatch(calling)):
        raise InputError("An AE title has 1 to 16 ASCII characters, and no backslash.")
    return DicomNode(host, port, called, calling)


def _web_service(parts: SplitResult, host: str, port: int) -> DicomWebService:
    studies = parts._replace(
        scheme=parts.scheme.removeprefix("dicomweb+"),
        path=parts.path.rstrip("/").removesuffix("/studies") + "/studies",
    )
    return DicomWebService(host, port, Endpoint.parse(studies.geturl()))
