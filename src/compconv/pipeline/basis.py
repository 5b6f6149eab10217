"""The middle stages: decompose, select the modes, convolve each."""

from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from compconv import api
from compconv.arrays import Array
from compconv.basis.metrics import Truncations
from compconv.basis.selection import Basis, Goal, select_basis
from compconv.basis.weights import Weights
from compconv.config import Run
from compconv.domains import domain_type
from compconv.domains.base import Domain
from compconv.errors import InputError, warn
from compconv.formats.noise import read_noise
from compconv.formats.spectra import spectra_of
from compconv.kernels.sets import Kernels
from compconv.pipeline import work_files
from compconv.pipeline.job import Job
from compconv.pipeline.selection import Selection
from compconv.store.folder import write_basis, write_mode
from compconv.validation.brute_force import detectors_to_check
from compconv.validation.overview import basis_overview

_SCALE_INVARIANT_LMAX = 50_000


def weights_for(run: Run, kernels: Kernels, data: Domain | None) -> Weights:
    """`data` is needed only where it is the signal."""
    if run.basis.method == "svd":
        return api.weigh(kernels, None, None)
    signal: Any = data
    if not run.basis.weighs_by_data:
        signal = domain_type(kernels.domain).signal_of_spectra(
            _signal_spectra(run, kernels), kernels
        )
    return api.weigh(kernels, signal, _noise(run, kernels))


def _signal_spectra(run: Run, kernels: Kernels) -> Array:
    source, lmax = run.basis.signal, getattr(kernels, "lmax", None)
    if source == "scale_invariant":
        ell = np.arange(1.0, _SCALE_INVARIANT_LMAX + 1)
        return np.tile([0, *(1 / (ell * (ell + 1)))], (4, 1))
    polarised = lmax is not None and kernels.serves_polarisation
    return spectra_of(None if isinstance(source, str) else source, lmax, polarised=polarised)


def _noise(run: Run, kernels: Kernels) -> Array | None:
    if run.basis.noise is None:
        return None
    if run.basis.noise != "kernels":
        return read_noise(run.basis.noise, kernels.names, getattr(kernels, "lmax", None))
    if kernels.noise_levels is None:
        raise InputError("`basis.noise: kernels` needs a focal-plane table with a `noise` column.")
    if np.isnan(kernels.noise_levels).any():
        name = kernels.names[int(np.isnan(kernels.noise_levels).argmax())]
        raise InputError(
            f"{name!r} has no positive noise level. Fill it in, or unset `basis.noise`."
        )
    return kernels.noise_levels[:, None] ** 2


def _job_weights(job: Job, kernels: Kernels) -> Weights:
    path = job.input.get("signal")
    return weights_for(job.run, kernels, work_files.read_data(path) if path else None)


def decompose(job: Job) -> None:
    """As far as any goal could need, so that a new tolerance leaves the convolved modes valid."""
    kernels, basis = work_files.read_kernel_file(job.input.kernels), job.run.basis
    most = max(basis.max_modes, basis.modes or 0)
    attempts = api.decompositions(kernels, _job_weights(job, kernels), least=1, most=most)
    work_files.write_decomposition(job.output.decomposition, deque(attempts, maxlen=1)[0])


def basis_for(
    run: Run, kernels: Kernels, attempts: Iterable[Truncations], data: Domain | None
) -> Basis:
    """An rms tolerance is made to hold on the data too, whatever signal weighted the modes."""
    goal = Goal.checked(run.basis.tolerance, run.basis.modes, run.basis.metric, kernels)
    data_form = None
    if data is not None and goal.metric == "rms" and goal.tolerance:
        data_form = data.form(kernels.layout, data.power(kernels.layout))
    most = api.mode_budget(kernels, run.basis.max_modes)
    return select_basis(kernels, attempts, goal, most_modes=most, data_form=data_form)


def select_modes(job: Job) -> None:
    kernels = work_files.read_kernel_file(job.input.kernels)
    data = api.prepare(work_files.read_data(job.input.data), kernels)
    found = work_files.read_decomposition(job.input.decomposition)
    truncations = Truncations(kernels.rows, found, _job_weights(job, kernels))
    basis = basis_for(job.run, kernels, [truncations], data)
    if not basis.is_direct and basis.n_modes < (job.run.basis.modes or 0):
        warn(f"{basis.n_modes} mode(s) describe these kernels fully, so no more are kept.")
    result = api.empty_result(data, basis)
    result.provenance = {"run": job.wildcards.run, "config": job.run.model_dump(mode="json")}
    write_basis(job.output.basis, result)
    overview = basis_overview(kernels, basis, truncations)
    overview["errors"] = result.errors
    overview["peak_errors"] = (
        basis.errors if basis.is_direct else truncations.errors(basis.n_modes, "peak")
    )
    overview["remark"] = work_files.read_remarks(job.input.kernels)["remark"]
    work_files.write_arrays(job.output.overview, overview)
    Selection(
        names=list(kernels.names),
        n_mode_files=0 if basis.is_direct else basis.n_modes,
        checked=detectors_to_check(result.errors, basis.errors, job.run.validation.brute_force),
        worst_in_metric=int(basis.errors.argmax()),
        output_suffix=data.output_suffix,
        notes=job.notes,
    ).save(job.output.selection)


def convolve_mode(job: Job) -> None:
    data, index = work_files.read_data(job.input.data), int(job.wildcards.index)
    kernels = work_files.read_remarks(job.input.kernels)
    mode = work_files.read_mode(job.input.decomposition, index).reshape(kernels["row_shape"])
    write_mode(job.output.mode, data.apply(mode, kernels["settings"]), mode, data.digest)
