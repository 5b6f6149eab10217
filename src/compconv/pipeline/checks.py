"""The last stages: brute-force checks, the summary, and the verdict."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from compconv.arrays import with_precision
from compconv.basis.selection import DEFAULT_TOLERANCE
from compconv.config import Run
from compconv.domains import domain_type
from compconv.domains.base import Domain
from compconv.errors import InputError
from compconv.formats.atomic import write_text
from compconv.formats.csv_output import write_csv
from compconv.pipeline import work_files
from compconv.pipeline.job import Job
from compconv.pipeline.selection import Selection
from compconv.store.export import write_output
from compconv.store.folder import open_store, read_basis_file
from compconv.store.result import Result
from compconv.validation.brute_force import Comparison, compare_with_brute_force
from compconv.validation.verdict import broken_promises, summary_text


def _comparison(job: Job, result: Result, data: Domain, name: str) -> Comparison:
    kernels = work_files.read_kernel_file(job.input.kernels)
    if job.run.scan is None:
        return compare_with_brute_force(result, data, kernels, name)
    from compconv.pipeline.observing import Observation

    observation = Observation(job.run, result.names, result.layout.facts.get("frame"))
    residual_path = job.folder / "validation" / f"residual_{job.wildcards.stem}.h5"
    return observation.compare(result, kernels, name, residual_path)


def check_detector(job: Job) -> None:
    result, data = open_store(job.folder / "store"), work_files.read_data(job.input.data)
    selection = Selection.load(job.folder / "work" / "selection.json")
    name = result.names[selection.position_of(job.wildcards.stem)]
    found = _comparison(job, result, data, name)
    # Single precision is ample for a difference, and halves the largest files of a run.
    layout, difference = found.difference_layout, with_precision(found.difference, np.float32)
    domain_type(layout.domain).mark_missing(difference, layout)
    cards = {"DETECTOR": name, "CONTENT": "compressed minus brute force"}
    write_output(job.output.difference, layout, difference, cards)

    spectra, axis = found.difference_spectra, found.difference_spectra.axis
    columns = {spectra.axis_name: axis}
    of_data = data.data_spectra().curves
    columns |= {f"data_{label}": of_data[label][: len(axis)] for label in spectra.curves}
    columns |= {f"difference_{label}": curve for label, curve in spectra.curves.items()}
    if job.run.data.simulate:
        from compconv.pipeline.inputs import simulated_spectra

        for label, curve in zip(spectra.curves, simulated_spectra(job.run.data), strict=False):
            columns[f"fiducial_{label}"] = np.interp(axis, np.arange(len(curve)), curve, right=0)
    write_csv(job.output.spectra, {label: column.tolist() for label, column in columns.items()})

    shown = {
        "reference": found.reference_preview.values,
        "difference": found.difference_preview.values,
    }
    labels = {
        "name": name,
        "unit": result.layout.facts.get("unit") or "",
        "extent": found.reference_preview.extent,
        "axis_unit": found.reference_preview.axis_unit,
        "measured": max(found.measured_errors),
        "remark": work_files.read_remarks(job.input.kernels)["remark"],
    }
    work_files.write_arrays(job.output.preview, columns | shown | labels)
    check = {"name": name, "exact": found.exact_errors, "measured": found.measured_errors}
    on_scan = {"on_scan": found.errors_on_scan} if found.errors_on_scan else {}
    write_text(job.output.check, json.dumps(check | on_scan))


def promised_error(run: Run) -> float | None:
    """Only an rms tolerance speaks of the outputs; the other metrics speak of the kernels."""
    bounds_outputs = run.basis.metric == "rms" and run.basis.modes is None
    tolerance = (run.basis.tolerance or DEFAULT_TOLERANCE) if bounds_outputs else None
    return run.validation.max_error or tolerance


def summarise(job: Job) -> None:
    """Never fails over a broken promise, since Snakemake would delete the evidence."""
    result = read_basis_file(job.folder / "store" / "basis.h5")
    basis, selection = result.basis, Selection.load(job.folder / "work" / "selection.json")
    kernels, data = map(work_files.read_remarks, (job.input.kernels, job.input.data))
    peak_errors = work_files.read_arrays(job.input.overview)["peak_errors"]
    columns: dict[str, Any] = {"name": result.names, "error": result.errors.tolist()}
    if result.errors_by_part.shape[1] == 2:
        columns["temperature_error"], columns["polarisation_error"] = (
            result.errors_by_part.T.tolist()
        )
    columns |= {"peak_error": peak_errors.tolist(), "basis_error": basis.errors.tolist()}
    columns["file"] = [f"{stem}{selection.output_suffix}" for stem in selection.stems]
    write_csv(job.output.errors, columns)

    loaded = [json.loads(Path(path).read_text(encoding="utf-8")) for path in job.input.checks]
    checks = {check.pop("name"): check for check in loaded}
    worst_name, worst_error = result.names[int(result.errors.argmax())], float(result.errors.max())
    max_error, precision = promised_error(job.run), result.layout.precision
    failures = broken_promises(
        worst_name, worst_error, checks, max_error=max_error, precision=precision
    )
    store_bytes = sum(Path(path).stat().st_size for path in job.input.store)
    uncompressed_bytes = len(result) * math.prod(result.shape) * result.dtype.itemsize
    summary = {
        "run": job.wildcards.run,
        "passed": not failures,
        "failures": failures,
        "n_kernels": len(result),
        "n_modes": basis.n_modes,
        "direct": basis.is_direct,
        "worst_detector": worst_name,
        "worst_error": worst_error,
        "max_error": max_error,
        "metric": basis.metric,
        "tolerance": basis.tolerance,
        "basis_error": basis.error,
        "worst_peak_error": float(peak_errors.max()),
        "share_of_peak_errors_under_1e-4": float(np.mean(peak_errors < 1e-4)),
        "brute_force": checks,
        "precision": precision,
        "lmax": result.layout.facts.get("lmax"),
        "analysis_error": data["analysis_error"],
        "normalisation": kernels["normalisation"],
        "store_bytes": store_bytes,
        "uncompressed_bytes": uncompressed_bytes,
        "storage_ratio": uncompressed_bytes / store_bytes,
        "folder": str(job.folder),
        "notes": [
            *kernels["notes"],
            *data["notes"],
            *selection.notes,
            *result.domain.caveats(result.layout),
        ],
    }
    write_text(job.output.summary, json.dumps(summary, indent=2, ensure_ascii=False))
    write_text(job.output.text, summary_text(summary))


def enforce_promise(job: Job) -> None:
    summary = json.loads(Path(job.input.summary).read_text(encoding="utf-8"))
    if not summary["passed"]:
        folder = Path(job.input.summary).parent
        raise InputError(
            f"validation failed: {summary['failures'][0]} The evidence is in {folder}."
        )
    write_text(job.output.done, "")
