"""The files under work/ that one stage hands to the next. Their layout may change."""

from pathlib import Path
from typing import Any

import numpy as np

from compconv.arrays import Array, LazyRows
from compconv.basis.decomposition import Decomposition
from compconv.domains import domain_type
from compconv.domains.base import Domain
from compconv.formats.atomic import atomic_path
from compconv.kernels.sets import Kernels
from compconv.store import hdf5


def write_kernels(path: str, kernels: Kernels, remarks: dict[str, Any], notes: Any) -> None:
    """`notes()` is asked last, since lazy kernels raise their warnings as they are written."""
    with hdf5.creating(path) as file:
        hdf5.put_rows(file, "values", kernels.values)
        hdf5.put(file, "noise_levels", kernels.noise_levels)
        hdf5.put_json(file, "names", kernels.names)
        own: dict[str, Any] = {"domain": kernels.domain, "settings": kernels.settings}
        own |= {"normalisation": kernels.normalisation, "parameters": kernels.parameters}
        own["output_unit"] = kernels.output_unit
        hdf5.put_json(file, "remarks", own | remarks | {"notes": notes()})


def read_remarks(path: str) -> dict[str, Any]:
    with hdf5.reading(path) as file:
        return dict(hdf5.get_json(file, "remarks"))


def read_kernel_file(path: str) -> Kernels:
    remarks, rows = read_remarks(path), hdf5.get_rows(path, "values")
    kernel_type: Any = domain_type(remarks["domain"]).kernel_type
    with hdf5.reading(path) as file:
        # As lazy rows, which are not searched for NaN a second time.
        kernels: Kernels = kernel_type(
            LazyRows(rows.shape, rows.dtype, rows.__getitem__),
            hdf5.get_json(file, "names"),
            **remarks["settings"],
        )
        kernels.noise_levels = hdf5.get(file, "noise_levels")
    kernels.parameters, kernels.output_unit = remarks["parameters"], remarks["output_unit"]
    return kernels


def write_data(path: str, data: Domain, remarks: dict[str, Any]) -> None:
    with hdf5.creating(path) as file:
        hdf5.put_data(file, data)
        hdf5.put_json(file, "remarks", remarks)


def read_data(path: str) -> Domain:
    with hdf5.reading(path) as file:
        data = hdf5.get_data(file)
        data.digest = file.attrs["digest"]
    return data


def write_decomposition(path: str, found: Decomposition) -> None:
    with hdf5.creating(path) as file:
        file["modes"] = found.modes[: found.n_usable]
        file["coefficients"] = found.coefficients[:, : found.n_usable]
        file["eigenvalues"] = found.eigenvalues[: found.n_usable]


def read_decomposition(path: str) -> Decomposition:
    with hdf5.reading(path) as file:
        modes = file["modes"][...]
        return Decomposition(modes, file["coefficients"][...], file["eigenvalues"][...], len(modes))


def read_mode(decomposition_path: str, index: int) -> Array:
    with hdf5.reading(decomposition_path) as file:
        return file["modes"][index]


def write_arrays(path: str, arrays: dict[str, Any]) -> None:
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def read_arrays(path: Path | str) -> dict[str, Any]:
    """Single values come back as Python's own."""
    with np.load(path) as file:
        return {name: array.item() if not array.ndim else array for name, array in file.items()}
