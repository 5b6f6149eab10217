"""Harmonic coefficients in HEALPix's FITS layout: index = l^2 + l + m + 1, real, imaginary."""

from pathlib import Path
from typing import Any

import numpy as np

from compconv.arrays import Array
from compconv.errors import file_error
from compconv.formats.alm_order import alm_size
from compconv.formats.fits_input import column_values, is_table
from compconv.limits import MAX_ARRAY_BYTES, MAX_LMAX


def alm_hdus(hdus: list[Any]) -> list[Any]:
    return [
        hdu
        for hdu in hdus
        if is_table(hdu)
        and hdu.header["TFIELDS"] >= 3
        and str(hdu.header.get("TTYPE1", "")).lower().startswith("index")
    ]


def degrees_and_orders(path: Path, hdu: Any) -> tuple[Array, Array]:
    index = column_values(hdu, 0).astype(np.int64) - 1
    ell = np.sqrt(np.maximum(index, 0)).astype(np.int64)
    m = index - ell * (ell + 1)
    if not len(index) or (m < 0).any() or ell.max() > MAX_LMAX:
        raise file_error(
            path, f"its index column must be l^2 + l + m + 1 with 0 <= m <= l <= {MAX_LMAX:,}."
        )
    return ell, m


def read_alm(path: Path, hdus: list[Any]) -> tuple[Array, int, int]:
    """The coefficients as (components, size) in healpy's order, with their lmax and mmax."""
    indices = [degrees_and_orders(path, hdu) for hdu in hdus]
    lmax, mmax = (max(int(pair[which].max()) for pair in indices) for which in (0, 1))
    size = alm_size(lmax, mmax)
    if size > 2**20 + 100 * len(indices[0][0]) or 16 * size > MAX_ARRAY_BYTES:
        raise file_error(path, f"reaches l = {lmax} with too few coefficients. Write it again.")
    single = column_values(hdus[0], 1).dtype.itemsize == 4
    alm = np.zeros((len(hdus), size), np.complex64 if single else np.complex128)
    for row, hdu, (ell, m) in zip(alm, hdus, indices, strict=True):
        row[m * (2 * lmax + 1 - m) // 2 + ell] = column_values(hdu, 1) + 1j * column_values(hdu, 2)
    return alm, lmax, mmax
