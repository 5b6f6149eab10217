"""An image blurred by a PSF that changes across the field: one convolution per mode."""

from typing import Any

import numpy as np

from compconv.arrays import Array
from compconv.basis.selection import Basis, check_reachable
from compconv.config.uses import FieldConfig
from compconv.domains.grid import Grid
from compconv.errors import InputError
from compconv.threads import use_threads


def blur(
    image: Any,
    basis: Basis,
    *,
    x: Any = None,
    y: Any = None,
    psf_at: str = "source",
    boundary: str = "zero",
    threads: int | None = None,
) -> Array:
    """Blur with PSFs measured at columns `x` and rows `y`, x running fastest in the basis.

    Between them the PSF is interpolated bilinearly. With `psf_at="source"` each pixel spreads its
    flux by the PSF at its own place; with "output" each gathers by the PSF at its own.
    """
    field = FieldConfig.checked({"x": x, "y": y, "psf_at": psf_at}, "blur")
    with use_threads(threads):
        return blur_prepared(Grid.prepare(image, None, boundary=boundary), basis, field)


def field_weights(
    field: FieldConfig, parameters: dict[str, list[float]], count: int, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The weight of each grid row at each image row, and the same for columns."""
    if len(shape) < 2:
        raise InputError("a varying PSF needs an image and two-dimensional stamps.")
    weights = []
    for name, given, side in (("y", field.y, shape[-2]), ("x", field.x, shape[-1])):
        nodes = np.array(given or list(dict.fromkeys(parameters.get(name, []))))
        if not len(nodes) or (np.diff(nodes) <= 0).any():
            raise InputError(f"give `{name}`: the rising positions of the PSF grid, in pixels.")
        if len(nodes) > 1 and (nodes[0] > 0 or nodes[-1] < side - 1):
            raise InputError(
                f"the image runs from {name} = 0 to {side - 1}, off the PSF grid's {nodes[0]:g} to "
                f"{nodes[-1]:g}. Crop the image, or give `{name}` in its own pixels."
            )
        weights.append(
            np.array([np.interp(np.arange(side), nodes, hat) for hat in np.eye(len(nodes))])
        )
    if len(weights[0]) * len(weights[1]) != count:
        raise InputError(
            f"a grid of {len(weights[1])} x {len(weights[0])} does not fit {count} PSFs."
        )
    return weights[0], weights[1]


def blur_prepared(image: Grid, basis: Basis, field: FieldConfig) -> Array:
    if basis.domain != Grid.name or len(basis.layout.shape) != 2 or basis.layout.is_complex:
        raise InputError("a varying PSF needs an image and real two-dimensional stamps.")
    check_reachable(basis.tolerance, image.layout.precision)
    rows, columns = field_weights(field, basis.parameters, basis.n_kernels, image.layout.shape)
    modes, coefficients = basis.modes[:], _flux_true_coefficients(basis)
    blurred = np.zeros(image.layout.shape, image.layout.dtype)
    for mode, at_nodes in zip(modes, coefficients.T, strict=True):
        along = (at_nodes.reshape(len(rows), -1) @ columns).astype(image.layout.precision)
        weight = rows.T.astype(along.dtype) @ along
        if field.psf_at == "source":
            blurred += Grid(image.values * weight, image.layout).apply(mode, basis.settings)
        else:
            blurred += weight * image.apply(mode, basis.settings)
    return image.mark_missing(blurred, image.layout)


def _flux_true_coefficients(basis: Basis) -> Array:
    """Truncation changes a PSF's sum a little. The least change of coefficients puts it back."""
    if basis.coefficients is None:
        return np.eye(basis.n_kernels)
    assert basis.kernels is not None
    sums = basis.flat_modes.sum(axis=1)
    lost = basis.kernels.gains(basis.kernels.values[:]) - basis.coefficients @ sums
    return basis.coefficients + np.outer(lost, sums / (sums @ sums or 1))
