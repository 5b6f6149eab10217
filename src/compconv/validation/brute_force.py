"""One detector's output beside a true convolution with its original kernel."""

from dataclasses import dataclass, replace

import numpy as np

from compconv.arrays import Array, rms
from compconv.domains.base import Domain, Layout, Preview, Spectra
from compconv.kernels.sets import Kernels
from compconv.store.result import Result


@dataclass(frozen=True)
class Comparison:
    """Errors are relative rms, for temperature and then any polarisation."""

    exact_errors: list[float]
    measured_errors: list[float]
    difference: Array
    difference_layout: Layout
    reference_preview: Preview
    difference_preview: Preview
    difference_spectra: Spectra
    # For a scan, on the pointings that it really has.
    errors_on_scan: list[float] | None = None


def compare_with_brute_force(
    result: Result, data: Domain, kernels: Kernels, name: str
) -> Comparison:
    position = result.names.position(name)
    reference = data.brute_force(kernels.rows[position : position + 1][0], kernels.settings)
    # The exact error covers every pixel, so the missing ones are compared too.
    unmarked = replace(result, layout=replace(result.layout, missing=None))
    difference = unmarked[position].astype(reference.dtype, copy=False)
    difference -= reference
    exact = result.errors_by_part[position].tolist()
    parts = [slice(None)] if len(exact) == 1 else [slice(0, 1), slice(1, 3)]
    return Comparison(
        exact_errors=exact,
        measured_errors=[
            relative_rms(difference[part], reference[part], reference) for part in parts
        ],
        difference=difference,
        difference_layout=result.layout,
        reference_preview=data.preview(reference),
        difference_preview=data.preview(difference),
        difference_spectra=data.spectra(difference),
    )


def relative_rms(difference: Array, reference: Array, whole: Array) -> float:
    """Relative to `whole` where `reference` is exactly zero, and absolute where that is too."""
    return rms(difference) / (rms(reference) or rms(whole) or 1.0)


def detectors_to_check(errors: Array, basis_errors: Array, count: int) -> list[int]:
    """The worst on this data, the worst in the basis's metric, then evenly down the ranking."""
    ranking = np.argsort(-errors, kind="stable")
    spread = ranking[np.linspace(0, len(ranking) - 1, count).round().astype(int)]
    wanted = [ranking[0], basis_errors.argmax(), *spread[::-1]]
    return list(dict.fromkeys(map(int, wanted)))[:count]
