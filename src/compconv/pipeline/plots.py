"""The stages that draw a run's figures."""

from compconv.figures import basis, uses
from compconv.figures.check import check
from compconv.pipeline.job import Job
from compconv.pipeline.plan import OVERVIEW_FIGURES
from compconv.pipeline.work_files import read_arrays


def plot_overview(job: Job) -> None:
    overview = read_arrays(job.input.overview)
    for name in OVERVIEW_FIGURES:
        paths = [str(job.folder / "figures" / f"{name}.{kind}") for kind in ("png", "pdf")]
        getattr(basis, name)(overview, paths)


def plot_check(job: Job) -> None:
    check(read_arrays(job.input.preview), [job.output.png, job.output.pdf])


def plot_use(job: Job) -> None:
    getattr(uses, job.wildcards.use)(
        read_arrays(job.input.preview), [job.output.png, job.output.pdf]
    )
