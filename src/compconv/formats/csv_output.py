"""Tables for people and spreadsheets."""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from compconv.formats.atomic import atomic_path
from compconv.formats.names import inert_cell


def write_csv(path: Path | str, columns: Mapping[str, Iterable[Any]]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*columns.values(), strict=True):
            writer.writerow(inert_cell(cell) if isinstance(cell, str) else cell for cell in row)
