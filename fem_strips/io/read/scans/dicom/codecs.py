"""A plugin that lets pydicom decode JPEG, JPEG-LS and JPEG 2000 through imagecodecs.

Importing this module needs pydicom, which is optional.
"""

from functools import cache
from typing import Any

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import Decoder

_CODEC_OF_SYNTAX = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, imagecodecs.jpeg_decode),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, imagecodecs.jpegls_decode),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, imagecodecs.jpeg2k_decode),
}
# The streams of all three codecs end with this marker, which some padding may follow.
_END_OF_IMAGE = b"\xff\xd9"
_MAX_TRAILING_BYTES = 64


@cache
def decoder_for(syntax: Any) -> Any:
    """Return a pydicom `Decoder` for a transfer syntax, or raise a ValueError if there is none."""
    if is_available(syntax):
        # The plugin goes into a new decoder, so that the user's own calls of pydicom do not change.
        decoder = Decoder(syntax)
        decoder.add_plugin("imagecodecs", (__name__, decode_frame.__name__))
        return decoder
    try:
        return get_decoder(syntax)
    except NotImplementedError:
        raise ValueError(f"its compression, {syntax.name}, is not supported") from None


def is_available(syntax: str) -> bool:
    """Tell whether this plugin decodes a transfer syntax. pydicom looks for this name."""
    return syntax in _CODEC_OF_SYNTAX


def decode_frame(stream: bytes, runner: Any) -> bytes:
    """Decode one frame into the type that pydicom's `DecodeRunner` expects."""
    if _END_OF_IMAGE not in stream[-_MAX_TRAILING_BYTES:]:  # Not every codec would notice.
        raise ValueError("a frame is truncated")

    syntax = runner.transfer_syntax
    values = _CODEC_OF_SYNTAX[syntax](stream).astype(runner.pixel_dtype)
    is_signed = runner.pixel_representation == 1
    if is_signed and syntax not in uid.JPEG2000TransferSyntaxes:
        # The other codecs know no sign, so it must be extended from the highest stored bit.
        unused_bits = 8 * values.itemsize - runner.bits_stored
        values = (values << unused_bits) >> unused_bits
    return bytes(values.tobytes())
