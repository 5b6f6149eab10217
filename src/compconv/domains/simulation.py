"""Seeded Gaussian skies from spectra in the order TT, EE, BB, TE."""

import math

import numpy as np

from compconv.arrays import Array
from compconv.domains import fourier
from compconv.formats.alm_order import alm_size, orders


def _colour(white: Array, spectra: Array) -> Array:
    """Give unit-variance draws (one row, or three for T, E, B) these spectra."""
    coloured: Array = white * np.sqrt(spectra[: len(white)])
    if len(white) == 3:
        tt, ee, _, te = spectra
        shared = np.divide(te, np.sqrt(tt), out=np.zeros_like(te), where=tt > 0)
        coloured[1] = shared * white[0] + np.sqrt(np.maximum(ee - shared**2, 0)) * white[1]
    return coloured


def simulate_alm(spectra: Array, *, polarised: bool, seed: int) -> Array:
    """Temperature is the same for one seed, with or without polarisation."""
    lmax = spectra.shape[1] - 1
    shape = (3 if polarised else 1, alm_size(lmax, lmax), 2)
    alm = np.random.default_rng(seed).standard_normal(shape).view(complex)[..., 0]
    for m, where in orders(lmax, lmax):
        white = alm[:, where] / math.sqrt(2) if m else alm[:, where].real
        alm[:, where] = _colour(white, spectra[:, m:])
    return alm


def simulate_patch(
    spectra: Array, *, side_pixels: int, pixel_arcmin: float, polarised: bool, seed: int
) -> Array:
    """A periodic flat sky, (side, side) or (3, side, side). It has no power past the spectra."""
    shape = (side_pixels, side_pixels)
    on_grid = fourier.spectra_on_grid(spectra, side_pixels, pixel_arcmin)
    white = np.random.default_rng(seed).standard_normal((3 if polarised else 1, *shape))
    fields = _colour(np.fft.fft2(white), on_grid)
    if polarised:
        fields[1:] = fourier.rotate_stokes(fields[1], fields[2], -1)
    sky: Array = np.fft.ifft2(fields).real
    return sky if polarised else sky[0]
