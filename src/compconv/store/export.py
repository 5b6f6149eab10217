"""Outputs as files, with headers that say where they came from."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from compconv import __version__
from compconv.arrays import Array
from compconv.domains import domain_type
from compconv.domains.base import Layout
from compconv.formats.atomic import atomic_path
from compconv.progress import progress
from compconv.store.result import Result

BUFFER_BYTES = 2**28


def output_cards(result: Result, name: str, error: float | None = None) -> dict[str, Any]:
    cards = {"DETECTOR": name, "NMODES": result.n_modes, "RMSERROR": error}
    return cards | {"CREATOR": f"compconv {__version__}"}


def _outputs(result: Result, positions: Sequence[int]) -> Iterator[tuple[Array, dict[str, Any]]]:
    """Decompressed a block at a time into one buffer: use each before asking for the next."""
    per_block = max(1, BUFFER_BYTES // (math.prod(result.shape) * result.dtype.itemsize))
    buffer = np.empty((min(per_block, len(positions)), *result.shape), result.dtype)
    errors = result.errors
    for start in progress(range(0, len(positions), per_block), "writing"):
        block = positions[start : start + per_block]
        for position, output in zip(
            block, result.read(block, out=buffer[: len(block)]), strict=True
        ):
            yield output, output_cards(result, result.names[position], float(errors[position]))


def write_output(path: Path | str, layout: Layout, output: Array, cards: dict[str, Any]) -> None:
    with atomic_path(path) as partial, partial.open("w+b") as file:
        domain_type(layout.domain).write(file, output, layout, cards)


def write_detectors(result: Result, positions: Sequence[int], paths: Sequence[Path | str]) -> None:
    for (output, cards), path in zip(_outputs(result, positions), paths, strict=True):
        write_output(path, result.layout, output, cards)


def write_bundle(result: Result, positions: Sequence[int], path: Path | str) -> None:
    with atomic_path(path) as partial, partial.open("w+b") as file:
        for output, cards in _outputs(result, positions):
            result.domain.write(file, output, result.layout, {"EXTNAME": cards["DETECTOR"]} | cards)


def write_combination(result: Result, name: str, weights: Any, path: Path | str) -> None:
    write_output(path, result.layout, result.combine(weights), output_cards(result, name))
