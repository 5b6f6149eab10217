"""Threads, memory and run time of each rule, from the problem's size."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from compconv.config import Run
from compconv.errors import InputError
from compconv.pipeline.plan import Plan, kernel_files

MOST_THREADS = 8
# Python, numpy, h5py and ducc0 before any data; and with matplotlib.
IDLE_MB, DRAWING_MB = 110, 200


@dataclass(frozen=True)
class Sizes:
    """In MB, but for the counts."""

    output: float = 0
    # The prepared data, and the same in double precision.
    data: float = 0
    precise_data: float = 0
    # What one convolution holds beside the data and its output.
    workspace: float = 0
    kernels: float = 0
    n_kernels: int = 1
    n_modes: int = 8
    batch: int = 1
    convolution_seconds: float = 0


def data_sizes(run: Run) -> dict[str, float]:
    """From the config and the data file's headers."""
    import warnings

    from compconv.pipeline.inputs import describe_sky, precision_of

    with warnings.catch_warnings(action="ignore"):
        sky = describe_sky(run)
    item_mb = 4e-6 if precision_of(run.data, sky) == "float32" else 8e-6
    components = 3 if sky.has_polarisation and run.data.polarisation is not False else 1
    if sky.grid_shape:
        pixels = values = components * math.prod(sky.grid_shape)
        workspace, seconds = 36e-6 * pixels, 3e-8 * pixels
    elif run.scan:
        lmax = run.data.lmax or sky.lmax or 3 * (sky.nside or 1)
        # A mode is two planes, worked out in double precision beside two of ducc0's own.
        pixels, values = 2 * 2 * int(1.7 * lmax) ** 2, components * (lmax + 1) ** 2
        workspace, seconds = 24e-6 * pixels, components * 4e-10 * lmax**3
    else:
        nside = run.data.nside or sky.nside or 1
        lmax = run.data.lmax or sky.lmax or 3 * (sky.nside or 1)
        pixels, values = components * 12 * nside**2, components * (lmax + 1) ** 2
        workspace = item_mb * (values + components * 8 * nside * lmax)
        seconds = components * (2e-10 * nside * lmax**2 + 1e-8 * pixels)
    return {
        "output": item_mb * pixels,
        "data": item_mb * values,
        "precise_data": 8e-6 * values,
        "workspace": workspace,
        "convolution_seconds": seconds,
    }


def memory_mb(rule: str, sizes: Sizes, run: Run | None) -> float:
    """Fitted to measured peaks, which each job's log reports."""
    held_kernels = (sizes.kernels if sizes.kernels < 537 else 0) + sizes.n_kernels * 4e-4
    basis = held_kernels + 60 + sizes.n_kernels * 4e-3
    modes = sizes.n_modes * sizes.output
    convolution = sizes.data + sizes.workspace + sizes.output
    precise = sizes.precise_data / (sizes.data or 1)
    from_file = run is not None and run.data.path is not None
    buffer = min(sizes.batch * sizes.output, max(268, sizes.output))
    beyond_idle = {
        "ingest_kernels": 40 + held_kernels * (2 if run and kernel_files(run) else 1),
        "prepare_data": convolution + 3 * sizes.output if from_file else 2.5 * sizes.precise_data,
        "decompose": basis + sizes.data,
        "select_modes": basis + 2 * sizes.data,
        "convolve_mode": convolution,
        "reconstruct_detector": modes + sizes.output,
        "coadd": modes + sizes.output,
        "reconstruct_batch": modes + buffer,
        "reconstruct_bundle": modes + buffer,
        "check_detector": 60 + held_kernels + modes + precise * (convolution + sizes.output),
        "search_outputs": modes + 6 * sizes.output,
        "blur_image": convolution + 3 * sizes.output,
        "summarise": sizes.n_kernels * 1e-3,
    }
    is_figure = rule.startswith(("plot_", "paper_figure"))
    return (DRAWING_MB if is_figure else IDLE_MB) + beyond_idle.get(rule, 0)


def core_seconds(rule: str, sizes: Sizes) -> float:
    writing = sizes.output / 100
    return {
        "ingest_kernels": sizes.kernels / 30 + sizes.n_kernels * 5e-3,
        "prepare_data": 8 * sizes.convolution_seconds,
        "decompose": sizes.kernels / 5,
        "select_modes": sizes.kernels / 5,
        "convolve_mode": sizes.convolution_seconds + writing,
        "reconstruct_detector": writing * (1 + sizes.n_modes / 10),
        "coadd": writing * (1 + sizes.n_modes / 10),
        "reconstruct_batch": sizes.batch
        * (writing + sizes.convolution_seconds * (not sizes.n_modes)),
        "reconstruct_bundle": sizes.batch
        * (writing + sizes.convolution_seconds * (not sizes.n_modes)),
        "check_detector": 10 * sizes.convolution_seconds + 2 * writing,
        "search_outputs": sizes.n_kernels * sizes.output / 1000,
        "blur_image": 2 * sizes.n_modes * sizes.convolution_seconds,
    }.get(rule, 0)


class Needs:
    """Each method gives the function of wildcards that a rule's directive takes."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._data: dict[str, dict[str, float]] = {}

    def sizes(self, key: str | None) -> Sizes:
        """Kernel and mode counts are guesses until the stages that find them have run."""
        if key is None:
            return Sizes()
        from compconv.pipeline.selection import DEFAULT_BATCH_SIZE, Selection

        planned = self.plan.runs[key]
        run = planned.config
        if planned.owner not in self._data:
            self._data[planned.owner] = {}
            with suppress(InputError):  # the job itself reports bad input
                self._data[planned.owner] = data_sizes(run)
        count, modes = getattr(run.kernels, "count", None), run.basis.modes or Sizes.n_modes
        stored = Path("results", planned.owner, "work", "kernels.h5")
        if stored.is_file():
            kernel_mb = stored.stat().st_size / 1e6
        else:
            kernel_mb = 0.034 * count if count else self.plan.kernel_file_bytes(key) / 1e6
        count = count or math.ceil(kernel_mb / 0.034)
        if (chosen := Path("results", key, "work", "selection.json")).is_file():
            selection = Selection.load(chosen)
            count, modes = len(selection.names), selection.n_mode_files
        batch = min(count, run.reconstruct.per_job or DEFAULT_BATCH_SIZE)
        return Sizes(
            **self._data[planned.owner],
            kernels=kernel_mb,
            n_kernels=count,
            n_modes=modes,
            batch=batch,
        )

    def _seconds(self, rule: str, wildcards: Any) -> float:
        return core_seconds(rule, self.sizes(wildcards.get("run")))

    def threads(self, rule: str) -> Callable[[Any], int]:
        """One per second of work. Writing files and reading kernels gain nothing from more."""
        most = 1 if rule.startswith(("ingest", "reconstruct", "coadd")) else MOST_THREADS
        return lambda wildcards: min(most, 1 + int(self._seconds(rule, wildcards)))

    def minutes(self, rule: str) -> Callable[[Any, int], int]:
        """Generous: a slow node with a slow disk must not be cut off."""
        return lambda wildcards, attempt: (
            attempt * (5 + math.ceil(self._seconds(rule, wildcards) / 10))
        )

    def memory_mb(self, rule: str) -> Callable[[Any, int], int]:
        def estimate(wildcards: Any, attempt: int) -> int:
            key = wildcards.get("run")
            run = self.plan.runs[key].config if key else None
            return math.ceil(1.25 * attempt * memory_mb(rule, self.sizes(key), run))

        return estimate
