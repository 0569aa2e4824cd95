"""A decoder plugin for pydicom: the kinds of JPEG that Pillow lacks and imagecodecs has."""

from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder

_LOSSLESS = uid.JPEGLossless, uid.JPEGLosslessSV1
_JPEG_LS = uid.JPEGLSLossless, uid.JPEGLSNearLossless
DECODER_DEPENDENCIES = dict.fromkeys((*_LOSSLESS, *_JPEG_LS, uid.JPEGExtended12Bit), ())


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode(content: bytes, runner: Any) -> bytes:
    """One frame, in the colour space that it is stored in."""
    if runner.transfer_syntax in _JPEG_LS:
        pixels = imagecodecs.jpegls_decode(content)
    else:
        space = "RGB" if runner.samples_per_pixel == 3 else None  # the same twice converts nothing
        pixels = imagecodecs.jpeg8_decode(content, colorspace=space, outcolorspace=space)
    runner.set_option("bits_allocated", 8 * pixels.itemsize)
    runner.set_option("planar_configuration", int(pixels.shape[-1] != runner.samples_per_pixel > 1))
    return pixels.tobytes()


def register() -> None:
    for syntax in DECODER_DEPENDENCIES:
        get_decoder(syntax).add_plugin(__name__, (__name__, "decode"))
