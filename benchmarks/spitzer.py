"""Spitzer's 4.5 um mosaic, with its flight PSF and the survey's catalogue."""

from typing import NamedTuple, Self

import numpy as np
from astropy import wcs
from astropy.io import fits
from astropy.table import Table as Catalogue

from benchmarks.datasets import Datasets
from solvers.compute.filling import fill_missing
from solvers.result import Array

PSF_SPACING = 0.30325 / 1.2
"""The flight PSF has 0.30325 arcseconds to a sample, and the mosaic 1.2."""
NOISE = 0.41
"""That of the mosaic, in MJy/sr."""


class Field(NamedTuple):
    """`filled` is the `image` without its gaps. `places` has the Y and X of each known star."""

    image: Array
    filled: Array
    psf: Array
    places: Array
    fluxes: Array

    @classmethod
    def read(cls, data: Datasets) -> Self:
        image, header = fits.getdata(data.path("spitzer/spitzer_example_image.fits"), header=True)
        psf = fits.getdata(data.path("spitzer/irac_ch2_flight.fits"))
        stars = Catalogue.read(data.path("spitzer/spitzer_example_catalog.xml"))
        places = wcs.WCS(header, fix=False).world_to_pixel_values(stars["l"], stars["b"])[::-1]
        filled = fill_missing(np.nan_to_num(image)[None], np.isfinite(image)[None])[0]
        return cls(image, filled.astype(float), psf, np.transpose(places), np.array(stars["f4_5"]))

    def apertures(self, image: Array) -> Array:
        """The light within 5 pixels of each known star, less the sky round it."""
        fluxes, padded, (y, x) = [], np.pad(image, 12, "reflect"), np.ogrid[-12:13, -12:13]
        for row, column in self.places:
            top, left = round(row), round(column)
            stamp = padded[top : top + 25, left : left + 25]
            radius = np.hypot(y + top - row, x + left - column)
            sky = np.median(stamp[(radius > 8) & (radius < 12)])
            fluxes.append(np.sum(stamp[radius <= 5] - sky))
        return np.array(fluxes)

    def flux_error(self, fluxes: Array) -> float:
        """The median share by which they miss the catalogue's, once their unit is taken out."""
        ratios = fluxes / self.fluxes
        return float(np.median(np.abs(ratios / np.median(ratios[ratios > 0]) - 1)))
