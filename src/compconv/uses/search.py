"""The strongest output at each pixel or time, without ever holding all outputs; and its peaks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from compconv.arrays import Array, real_dtype
from compconv.config.uses import SearchConfig
from compconv.errors import InputError
from compconv.store.result import Result
from compconv.threads import in_parallel, use_threads

_TILE_VALUES = 2**18


@dataclass(frozen=True, repr=False)
class Search:
    """`strongest` is the largest output (in modulus, if complex), and `kernel` whose it is."""

    strongest: Array
    kernel: Array
    # The value of that kernel's first parameter, such as its radius; else its position.
    size: Array
    # Columns, strongest candidate first.
    candidates: dict[str, list[Any]]

    def __repr__(self) -> str:
        count, highest = len(self.candidates["value"]), np.nanmax(self.strongest)
        return f"<Search: {count} candidates; strongest {highest:.3g}>"


def search(result: Result, **options: Any) -> Search:
    """Options: `threshold` (5), `separation` and `most_candidates`, as in the config's `search`."""
    config, layout = SearchConfig.checked(options, "search"), result.layout
    if hasattr(result, "sample") or result.layout.is_polarised:
        raise InputError(
            "a search needs one map, image or series per kernel, without polarisation."
        )
    with use_threads(result.threads):
        strongest, kernel = _direct(result) if result.basis.is_direct else _by_tiles(result)
    parameters = {key: np.array(values) for key, values in result.basis.parameters.items()}
    usable = strongest >= config.threshold
    usable[[] if layout.missing is None else layout.missing] = False
    if edge := layout.facts.get("edge_samples"):
        usable[:edge] = usable[-edge:] = False
    default = parameters.get("radius_arcmin", result.domain.kernel_reach(result.basis.layout))
    apart = np.broadcast_to(config.separation or default, len(result))
    indices = np.flatnonzero(usable)
    indices = indices[np.argsort(-strongest[indices], kind="stable")]
    places, columns = result.domain.places(layout, indices)
    kept = _peaks(places, apart[kernel[indices]], config.most_candidates)
    best = kernel[indices[kept]]
    candidates = {name: column[kept].tolist() for name, column in columns.items()}
    candidates |= {
        "value": strongest[indices[kept]].tolist(),
        "name": [result.names[n] for n in best],
    }
    candidates |= {key: values[best].tolist() for key, values in parameters.items()}
    size = next(iter(parameters.values()), np.arange(len(result)))[kernel].astype(strongest.dtype)
    strongest, size = (
        result.domain.mark_missing(each.reshape(result.shape), layout) for each in (strongest, size)
    )
    return Search(strongest, kernel.reshape(result.shape), size, candidates)


def _by_tiles(result: Result) -> tuple[Array, Array]:
    assert result.basis.coefficients is not None
    modes = [output.reshape(-1) for output in result.mode_outputs]
    mixing = np.ascontiguousarray(result.basis.coefficients.T, result.dtype)
    strongest, kernel = (
        np.empty(len(modes[0]), real_dtype(result.dtype)),
        np.empty(len(modes[0]), np.int32),
    )
    step = max(16, _TILE_VALUES // len(result))

    def reduce(start: int) -> None:
        gathered = np.array([mode[start : start + 32 * step] for mode in modes]).T
        for offset in range(0, len(gathered), step):
            # Kernels along the last axis, where argmax is vectorised.
            tile = gathered[offset : offset + step] @ mixing
            tile = np.abs(tile) if np.iscomplexobj(tile) else tile
            where = slice(start + offset, start + offset + len(tile))
            kernel[where] = tile.argmax(axis=1)
            strongest[where] = tile[np.arange(len(tile)), kernel[where]]

    in_parallel(reduce, range(0, len(strongest), 32 * step))
    return strongest, kernel


def _direct(result: Result) -> tuple[Array, Array]:
    strongest = np.full(int(np.prod(result.shape)), -np.inf, real_dtype(result.dtype))
    kernel = np.zeros(len(strongest), np.int32)
    for position, output in enumerate(result):
        values = (np.abs(output) if np.iscomplexobj(output) else output).reshape(-1)
        better = values > strongest
        strongest[better], kernel[better] = values[better], position
    return strongest, kernel


def _peaks(places: Array, separations: Array, most: int) -> list[int]:
    """Strongest first; each one taken rules out all others within its or their separation."""
    kept: list[int] = []
    left = np.arange(len(places))
    while len(left) and len(kept) < most:
        kept.append(int(left[0]))
        distance = np.linalg.norm(places[left] - places[left[0]], axis=1)
        left = left[distance > np.maximum(separations[left], separations[left[0]])]
    return kept
