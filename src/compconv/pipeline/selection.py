"""What mode selection leaves for the rest of the workflow, and the files that a run asks for."""

import json
from dataclasses import asdict, dataclass
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from compconv.config import Run
from compconv.errors import InputError, listing
from compconv.formats.atomic import write_text
from compconv.formats.names import file_stems
from compconv.kernels.sets import Names

MOST_SINGLE_JOBS = 64
DEFAULT_BATCH_SIZE = 256


@dataclass(frozen=True)
class Selection:
    names: list[str]
    n_mode_files: int
    # Positions of the detectors that get a brute-force check, the worst first.
    checked: list[int]
    worst_in_metric: int
    output_suffix: str
    notes: list[str]

    @cached_property
    def stems(self) -> list[str]:
        return file_stems(self.names)

    def position_of(self, stem: str) -> int:
        if stem not in self.stems:
            raise InputError(
                f"no detector's file is named {stem!r}. They are {listing(self.stems)}; "
                "validation/errors.csv lists them all."
            )
        return self.stems.index(stem)

    def save(self, path: Path | str) -> None:
        write_text(path, json.dumps(asdict(self)))

    @staticmethod
    def load(path: Path | str) -> "Selection":
        return _load(str(path), Path(path).stat().st_mtime_ns)


@lru_cache(maxsize=64)
def _load(path: str, modified_ns: int) -> Selection:
    return Selection(**json.loads(Path(path).read_text(encoding="utf-8")))


def requested_positions(run: Run, names: Names, checked: list[int]) -> list[int]:
    wanted = run.reconstruct.detectors
    if isinstance(wanted, str):
        return {"all": list(range(len(names))), "worst": checked, "none": []}[wanted]
    try:
        return list(dict.fromkeys(map(names.position, wanted)))
    except InputError as error:
        raise InputError(f"reconstruct.detectors: {error}") from None


def batch_size(run: Run, n_files: int) -> int:
    many = n_files > MOST_SINGLE_JOBS or run.reconstruct.bundle
    return run.reconstruct.per_job or (DEFAULT_BATCH_SIZE if many else 1)


def batches(run: Run, selection: Selection) -> list[list[int]]:
    positions = requested_positions(run, Names(selection.names), selection.checked)
    size = batch_size(run, len(positions))
    return [positions[start : start + size] for start in range(0, len(positions), size)]


def coadd_files(run: Run) -> dict[str, str]:
    """The name of each co-add, by the stem of its file."""
    return dict(zip(file_stems(list(run.coadd)), run.coadd, strict=True))


def coadd_weights(run: Run, coadd: str, names: Names) -> dict[Any, complex]:
    """A key is a detector's name if there is one, and a pattern otherwise. Weights add up."""
    weights: dict[Any, complex] = {}
    for key, weight in run.coadd[coadd].items():
        members = [key] if key in names else [name for name in names if fnmatchcase(name, key)]
        if not members:
            raise InputError(
                f"coadd.{coadd}: no detector matches {key!r}. Names: {listing(names)}."
            )
        for name in members:
            weights[name] = weights.get(name, 0) + weight
    return weights
