"""A plug-in that lets pydicom decode lossless and 12-bit JPEG, and JPEG-LS, with imagecodecs."""

import contextlib
from typing import Any

import imagecodecs

_JPEG = ("1.2.840.10008.1.2.4.51", "1.2.840.10008.1.2.4.57", "1.2.840.10008.1.2.4.70")
_JPEG_LS = ("1.2.840.10008.1.2.4.80", "1.2.840.10008.1.2.4.81")

DECODER_DEPENDENCIES = dict.fromkeys((*_JPEG, *_JPEG_LS), ("imagecodecs",))


def install(pixels: Any) -> None:
    """`pixels` is the module `pydicom.pixels`."""
    for syntax in DECODER_DEPENDENCIES:
        # It refuses a plug-in that it has already.
        with contextlib.suppress(ValueError):
            pixels.get_decoder(syntax).add_plugin("imagecodecs", (__name__, "decode"))


def is_available(_: str) -> bool:
    return True


def decode(frame: bytes, runner: Any) -> bytes:
    """The stored samples, with their sign. Their colour model is left to pydicom."""
    if runner.transfer_syntax in _JPEG_LS:
        samples = imagecodecs.jpegls_decode(frame)
    elif runner.samples_per_pixel == 1:
        samples = imagecodecs.jpeg8_decode(frame)
    else:
        model = "RGB" if runner.photometric_interpretation == "RGB" else "YCBCR"
        samples = imagecodecs.jpeg8_decode(frame, colorspace=model, outcolorspace=model)
    if runner.samples_per_pixel > 1:
        # JPEG-LS may hold one colour after another.
        runner.set_option("planar_configuration", int(samples.shape[-1] != 3))
    if runner.pixel_representation and (spare := 8 * samples.itemsize - runner.bits_stored) > 0:
        samples = (samples << spare).view(f"i{samples.itemsize}") >> spare
    runner.set_option("bits_allocated", 8 * samples.itemsize)
    return bytes(samples.astype(samples.dtype.newbyteorder("<")).tobytes())
