"""A plug-in through which pydicom decodes lossless JPEG and JPEG-LS with imagecodecs, which TIFF needs already."""

from functools import cache
from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

_DECODERS = {
    uid.JPEGLossless: imagecodecs.jpeg8_decode,
    uid.JPEGLosslessSV1: imagecodecs.jpeg8_decode,
    uid.JPEGLSLossless: imagecodecs.jpegls_decode,
    uid.JPEGLSNearLossless: imagecodecs.jpegls_decode,
}


@cache
def register() -> None:
    for syntax in _DECODERS:
        get_decoder(syntax).add_plugin("polytomo", (__name__, "decode_frame"))


def is_available(syntax: uid.UID) -> bool:
    return syntax in _DECODERS


def decode_frame(content: bytes, runner: Any) -> bytearray:
    """Return a frame's samples, each as wide as the file allocates. The decoders would fill up a frame that is cut."""
    if not content.rstrip(b"\0\xff").endswith(b"\xff\xd9"):
        raise ValueError("a JPEG frame lacks its end")
    samples = _DECODERS[runner.transfer_syntax](content)
    return bytearray(samples.astype(f"<u{runner.bits_allocated // 8}").tobytes())
