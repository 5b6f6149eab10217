"""The stages that decompress: single detectors, batches of them, and co-adds."""

from typing import Any

from compconv.errors import InputError, listing
from compconv.formats.atomic import write_text
from compconv.pipeline.job import Job
from compconv.pipeline.selection import Selection, batches, coadd_files, coadd_weights
from compconv.store import export
from compconv.store.folder import open_store
from compconv.store.result import Result


def _opened(job: Job) -> tuple[Result, Selection]:
    return open_store(job.folder / "store"), Selection.load(job.folder / "work" / "selection.json")


def _writer(job: Job, result: Result) -> Any:
    """What has `write_detectors` and `write_bundle`: for maps, or for a scan's time streams."""
    if job.run.scan is None:
        return export
    from compconv.pipeline.observing import Observation

    return Observation(job.run, result.names, result.layout.facts.get("frame"))


def reconstruct_detector(job: Job) -> None:
    result, selection = _opened(job)
    _writer(job, result).write_detectors(
        result, [selection.position_of(job.wildcards.stem)], [job.output.file]
    )


def _batch(job: Job, selection: Selection) -> list[int]:
    every = batches(job.run, selection)
    if int(job.wildcards.batch) >= len(every):
        raise InputError(f"there are {len(every)} batches, numbered from 0.")
    return every[int(job.wildcards.batch)]


def reconstruct_batch(job: Job) -> None:
    result, selection = _opened(job)
    positions = _batch(job, selection)
    files = [f"{selection.stems[position]}{selection.output_suffix}" for position in positions]
    _writer(job, result).write_detectors(
        result, positions, [job.folder / "detectors" / file for file in files]
    )
    write_text(job.output.receipt, "".join(f"{file}\n" for file in files))


def reconstruct_bundle(job: Job) -> None:
    result, selection = _opened(job)
    _writer(job, result).write_bundle(result, _batch(job, selection), job.output.file)


def coadd(job: Job) -> None:
    result, known = open_store(job.folder / "store"), coadd_files(job.run)
    if (name := known.get(job.wildcards.stem)) is None:
        raise InputError(f"`coadd` has no entry {job.wildcards.stem!r}. It has: {listing(known)}.")
    export.write_combination(
        result, name, coadd_weights(job.run, name, result.names), job.output.file
    )
