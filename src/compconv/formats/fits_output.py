"""Outputs as FITS, streamed to the file so that a map is never copied whole."""

import math
import re
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from compconv.arrays import Array, row_slices

_BLOCK_BYTES = 2880
_STOKES_COLUMNS = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")


def _append_hdu(file: BinaryIO, cards: dict[str, Any], pieces: Iterable[Array] = ()) -> None:
    header = fits.Header()
    for keyword, value in cards.items():
        if isinstance(value, str):
            # Headers are printable ASCII; other characters are written as Python escapes.
            header[keyword] = re.sub(r"[^ -~]", lambda found: ascii(found[0])[1:-1], value)
        elif value is not None:
            header[keyword] = value
    file.write(header.tostring().encode("ascii"))
    for piece in pieces:
        file.write(piece.astype(piece.dtype.newbyteorder(">"), order="C").data)
    file.write(bytes(-file.tell() % _BLOCK_BYTES))


def append_healpix(
    file: BinaryIO, output: Array, facts: dict[str, Any], cards: dict[str, Any]
) -> None:
    maps = np.atleast_2d(output)
    if file.tell() == 0:
        _append_hdu(file, {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True})
    header = {
        "XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": len(maps) * maps.itemsize,
        "NAXIS2": maps.shape[1], "PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(maps),
    }  # fmt: skip
    for number, name in enumerate(_STOKES_COLUMNS[: len(maps)], start=1):
        header[f"TTYPE{number}"] = name
        header[f"TFORM{number}"] = "E" if maps.itemsize == 4 else "D"
        header[f"TUNIT{number}"] = facts.get("unit")
    header |= {
        "PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": math.isqrt(maps.shape[1] // 12),
        "FIRSTPIX": 0, "LASTPIX": maps.shape[1] - 1, "INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY",
        "COORDSYS": facts.get("frame"), "POLAR": len(maps) == 3, "BAD_DATA": -1.6375e30,
        "POLCCONV": "COSMO" if len(maps) == 3 else None, "MAX-LPOL": facts["lmax"],
    }  # fmt: skip
    _append_hdu(file, header | cards, (maps.T[where] for where in row_slices(maps.T.shape)))


def append_image(
    file: BinaryIO, output: Array, facts: dict[str, Any], cards: dict[str, Any]
) -> None:
    """FITS has no complex images, so those gain a leading axis: real part, imaginary part."""
    is_complex = np.iscomplexobj(output)
    planes = np.stack([output.real, output.imag]) if is_complex else output
    is_first = file.tell() == 0
    header: dict[str, Any] = {"SIMPLE": True} if is_first else {"XTENSION": "IMAGE"}
    header |= {"BITPIX": -8 * planes.itemsize, "NAXIS": planes.ndim}
    header |= {f"NAXIS{axis}": side for axis, side in enumerate(planes.shape[::-1], start=1)}
    header |= {"EXTEND": True} if is_first else {"PCOUNT": 0, "GCOUNT": 1}
    header |= facts.get("cards", {})
    header |= {"BUNIT": facts.get("unit"), "BOUNDARY": facts["boundary"]}
    header["COMPLEX"] = "first axis: real, imaginary" if is_complex else None
    flat = planes.reshape(-1)
    _append_hdu(file, header | cards, (flat[where] for where in row_slices(flat.shape)))
