"""The one error and the one warning that compconv raises on purpose."""

import io
import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the place and the fix."""


class CompconvWarning(UserWarning):
    """Something was decided or left out that the user should know of."""


def warn(message: str) -> None:
    warnings.warn(message, CompconvWarning, stacklevel=3)


def tolerate_any_locale() -> None:
    """A detector's accented name must not crash a print on an ASCII terminal."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def file_error(path: Path | str, problem: str, place: str = "") -> InputError:
    return InputError(f"{path}{', ' if place else ''}{place}: {problem}")


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    first = [str(item) for item in islice(items, most + 1)]
    return ", ".join(first[:most]) + (", ..." if len(first) > most else "")
