"""The stages behind a run's `search` and `field`."""

from dataclasses import replace
from typing import Any

import numpy as np

from compconv.arrays import Array
from compconv.config.uses import FieldConfig, SearchConfig
from compconv.domains.grid import Grid
from compconv.formats.csv_output import write_csv
from compconv.pipeline import work_files
from compconv.pipeline.job import Job
from compconv.store.export import write_output
from compconv.store.folder import open_store, read_basis_file
from compconv.store.result import Result
from compconv.uses.search import Search, search
from compconv.uses.varying_psf import blur_prepared

_SHOWN_SAMPLES, _SHOWN_OUTPUTS = 1200, 200


def search_outputs(job: Job) -> None:
    result, config = open_store(job.folder / "store"), job.run.search or SearchConfig()
    found = search(result, **config.model_dump())
    size_label = next(iter(result.basis.parameters), "kernel")
    write_csv(job.output.candidates, found.candidates)
    write_output(
        job.output.strongest, result.layout, found.strongest, {"CONTENT": "strongest output"}
    )
    layout = replace(result.layout, facts=result.layout.facts | {"unit": None})
    write_output(job.output.best_size, layout, found.size, {"CONTENT": size_label})
    labels = {
        "size_label": size_label,
        "threshold": config.threshold,
        "unit": result.layout.facts.get("unit") or "",
    }
    work_files.write_arrays(job.output.preview, labels | _around_the_strongest(result, found))


def _around_the_strongest(result: Result, found: Search) -> dict[str, Any]:
    centre = int((found.candidates["index"] or [np.nanargmax(found.strongest)])[0])
    if len(result.shape) > 1 or "nside" in result.layout.facts:
        strongest, size = (
            result.domain.preview_at(each, result.layout, centre)
            for each in (found.strongest, found.size)
        )
        shown = {"strongest": strongest.values, "size": size.values, "extent": strongest.extent}
        return shown | {"axis_label": f"offset [{strongest.axis_unit}]"}
    window = slice(
        max(0, centre - _SHOWN_SAMPLES // 2), min(result.shape[0], centre + _SHOWN_SAMPLES // 2)
    )
    sizes: Array = np.array(next(iter(result.basis.parameters.values()), range(len(result))))
    chosen = np.unique(sizes, return_index=True)[1]
    chosen = chosen[:: -(-len(chosen) // _SHOWN_OUTPUTS)]
    rate_hz = result.layout.facts.get("sample_rate_hz")
    return {
        "strongest": found.strongest[window],
        "outputs": [np.abs(result[position][window]) for position in chosen],
        "sizes": sizes[chosen],
        "extent": np.subtract([window.start, window.stop - 1], centre) / (rate_hz or 1),
        "axis_label": f"time from the strongest [{'s' if rate_hz else 'samples'}]",
    }


def blur_image(job: Job) -> None:
    image = work_files.read_data(job.input.data)
    assert isinstance(image, Grid)
    kernels = work_files.read_kernel_file(job.input.kernels)
    basis = replace(read_basis_file(job.folder / "store" / "basis.h5").basis, kernels=kernels)
    field = job.run.field or FieldConfig()
    blurred = blur_prepared(image, basis, field)
    write_output(
        job.output.image, image.layout, blurred, {"PSF_AT": field.psf_at, "NMODES": basis.n_modes}
    )
    before, after = image.preview(image.values), image.preview(blurred)
    shown = {"image": before.values, "blurred": after.values, "extent": after.extent}
    labels = {"axis_unit": after.axis_unit, "unit": image.layout.facts.get("unit") or ""}
    work_files.write_arrays(job.output.preview, shown | labels)
