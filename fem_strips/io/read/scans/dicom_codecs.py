"""imagecodecs as a plugin of pydicom, which alone decodes few of DICOM's compressions."""

from functools import cache
from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import Decoder

_CODECS = (
    dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg")
    | dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls")
    | dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k")
)


@cache
def decoder_for(syntax: Any) -> Any:
    """One of our own, so that the user's pydicom stays as it is."""
    if syntax not in _CODECS:
        try:
            return get_decoder(syntax)
        except NotImplementedError:
            raise ValueError(f"its compression, {syntax.name}, is not supported") from None
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (__name__, decode_frame.__name__))
    return decoder


def is_available(syntax: str) -> bool:
    """pydicom asks a plugin's module for this."""
    return syntax in _CODECS


def decode_frame(data: bytes, runner: Any) -> bytes:
    if b"\xff\xd9" not in data[-64:]:  # All three kinds end so, but not all decoders mind.
        raise ValueError("a frame is truncated")
    codec = _CODECS[runner.transfer_syntax]
    values = getattr(imagecodecs, f"{codec}_decode")(data).astype(runner.pixel_dtype)
    if runner.pixel_representation and codec != "jpeg2k":  # The other two know of no sign.
        unused = 8 * values.itemsize - runner.bits_stored
        values = values << unused >> unused
    return bytes(values.tobytes())
