"""Decompression: outputs = coefficients @ mode outputs, written straight into their place."""

from collections.abc import Sequence

import numpy as np

from compconv.arrays import Array

# A tile of all modes stays in the cache while every output of a block is made from it.
TILE_BYTES = 2**20


def mix(coefficients: Array, modes: Sequence[Array], out: Array) -> None:
    """out[i] = sum_k coefficients[i, k] modes[k], for flat contiguous modes and 2-D `out`."""
    if np.iscomplexobj(out) and not np.iscomplexobj(coefficients):
        real = out.real.dtype
        modes, out = [mode.view(real) for mode in modes], out.view(real)
    coefficients = np.ascontiguousarray(coefficients, out.dtype)
    step = max(1024, TILE_BYTES // (len(modes) * out.itemsize))
    tile = np.empty((len(modes), min(step, out.shape[1])), out.dtype)
    for start in range(0, out.shape[1], step):
        target = out[:, start : start + step]
        gathered = tile[:, : target.shape[1]]
        for row, mode in zip(gathered, modes, strict=True):
            row[:] = mode[start : start + step]
        np.matmul(coefficients, gathered, out=target)
