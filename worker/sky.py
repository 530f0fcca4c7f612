"""Where the points of a catalogue lie on the sky."""

import base64
import warnings

from worker.dataset import Dataset, Metadata


def with_sky_coordinates(catalogue: Dataset, image: Metadata) -> Dataset:
    """With each point's longitude and latitude in degrees, if the image's FITS header has them."""
    if not image.fits_header or not (image.axes or "").endswith("YX"):
        return catalogue
    from astropy import wcs
    from astropy.io import fits

    columns = catalogue.named_columns()
    tables = image.fits_tables and fits.HDUList.fromstring(base64.b64decode(image.fits_tables))
    try:
        with warnings.catch_warnings(action="ignore"):
            plane = wcs.WCS(fits.Header.fromstring(image.fits_header), tables or None, naxis=2)
            places = plane.all_pix2world(columns["x"], columns["y"], 0)
    except (ValueError, LookupError, TypeError, MemoryError):
        # A header that makes no sense costs the coordinates, and not the result.
        return catalogue
    if not plane.has_celestial:
        return catalogue
    axes = {plane.wcs.lngtyp: plane.wcs.lng, plane.wcs.lattyp: plane.wcs.lat}
    sky = {name.lower(): tuple(places[axis].tolist()) for name, axis in axes.items()}
    return catalogue.described(sky_columns=sky)
