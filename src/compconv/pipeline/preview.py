"""`compconv plan`: what a run will keep and need, found without convolving anything."""

import warnings

from compconv import api
from compconv.basis.metrics import Truncations
from compconv.basis.selection import Basis
from compconv.config import Run
from compconv.config.runs import BasisConfig
from compconv.errors import InputError
from compconv.kernels.sets import Kernels
from compconv.pipeline import sizes as estimates
from compconv.pipeline.basis import basis_for, weights_for
from compconv.pipeline.inputs import data_for, describe_sky, kernels_for, settled_by
from compconv.pipeline.selection import batch_size
from compconv.validation.verdict import size_text

# Data up to this size is prepared for real, so that the plan has the run's own errors.
LIGHT_DATA_MB = 20


def _basis(run: Run, kernels: Kernels, polarised: bool) -> tuple[Basis, str]:
    """And what its error was measured on."""
    data, source = None, "under the basis's own weights"
    if estimates.data_sizes(run)["output"] <= LIGHT_DATA_MB:
        data = data_for(run, describe_sky(run), settled_by(kernels, polarised))[0]
        source = "on the data" if run.basis.weighs_by_data else source
    elif run.basis.weighs_by_data:
        stand_in = (run.data.simulate and run.data.simulate.spectrum) or "fiducial"
        source = "estimated from a spectrum, as the data is not analysed yet"
        run = run.model_copy(update={"basis": run.basis.model_copy(update={"signal": stand_in})})
    try:
        weights = weights_for(run, kernels, data)
    except InputError:
        if not source.startswith("estimated"):
            raise
        unweighted = run.model_copy(update={"basis": BasisConfig(method="svd")})
        weights, source = weights_for(unweighted, kernels, None), "estimated without the data"
    most = api.mode_budget(kernels, run.basis.max_modes)
    found = api.decompositions(kernels, weights, least=run.basis.modes or 1, most=most)
    attempts = (Truncations(kernels.rows, each, weights) for each in found)
    return basis_for(run, kernels, attempts, data), source


def plan_text(name: str, run: Run, n_skies: int) -> tuple[str, float]:
    """The description, and the disk space that the run takes in MB."""
    with warnings.catch_warnings(action="ignore"):  # the run's summary will have them
        kernels, polarised = kernels_for(run, describe_sky(run))
        basis, source = _basis(run, kernels, polarised)
    modes = 0 if basis.is_direct else basis.n_modes
    kernel_mb = len(kernels) * kernels[0].nbytes / 1e6
    sizes = estimates.sizes_of(run, estimates.data_sizes(run), kernel_mb, len(kernels), modes)
    checks, output_jobs = (
        min(run.validation.brute_force, len(kernels)),
        -(-sizes.n_files // batch_size(run, sizes.n_files)),
    )
    extras = len(run.coadd) + 2 * (run.search is not None) + 2 * (run.field is not None)
    jobs = 2 + n_skies * (5 + modes + output_jobs + 2 * checks + extras)
    rules = ("ingest_kernels", "prepare_data", "select_modes", "convolve_mode", "check_detector")
    memory = {rule: estimates.memory_mb(rule, sizes, run) for rule in rules}
    hungriest, disk_mb = max(memory, key=lambda rule: memory[rule]), estimates.disk_mb(sizes, run)
    lines = {
        "kernels": f"{len(kernels)}" + (f", on each of {n_skies} skies" if n_skies > 1 else ""),
        "modes": "none: direct convolution" if basis.is_direct else f"{modes}",
        "error": f"{basis.error:.2g} ({basis.metric}; {source})",
        "jobs": f"{jobs}: per sky {modes} for modes, {output_jobs} for {sizes.n_files} output(s)",
        "memory": f"{size_text(1e6 * memory[hungriest])} for the largest job, {hungriest}",
        "disk": size_text(1e6 * n_skies * disk_mb),
    }
    return f"{name}\n" + "".join(
        f"  {key:<9}{text}\n" for key, text in lines.items()
    ), n_skies * disk_mb
