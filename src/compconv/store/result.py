"""The result of a compressed convolution: a few mode outputs that give any output on demand."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from compconv.arrays import Array, numeric_array
from compconv.basis.decomposition import fit_coefficients
from compconv.basis.metrics import rms_errors
from compconv.basis.selection import Basis
from compconv.basis.weights import build_weights
from compconv.domains import domain_type
from compconv.domains.base import Domain, Layout
from compconv.errors import InputError, warn
from compconv.kernels.sets import Kernels, Key, Names
from compconv.progress import progress
from compconv.store.mixing import mix
from compconv.threads import use_threads

OUTPUTS_PER_BLOCK = 256


@dataclass(repr=False, eq=False)
class Result:
    """Made by `convolve` or `open`. Index it by a detector's name or position."""

    basis: Basis
    layout: Layout
    # The data convolved with each mode. A direct basis has none, and convolves on demand.
    mode_outputs: Sequence[Array]
    data: Domain | None = None
    threads: int | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    # What a store has measured already: "power", "errors" and "data_digest".
    known: dict[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> Names:
        return self.basis.names

    @property
    def n_modes(self) -> int:
        return self.basis.n_modes

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one output."""
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.layout.dtype

    @property
    def domain(self) -> type[Domain]:
        return domain_type(self.layout.domain)

    def convolve_modes(self) -> None:
        if not self.basis.is_direct:
            modes, settings = progress(self.basis.modes[:], "convolving modes"), self.basis.settings
            with use_threads(self.threads):
                self.mode_outputs = [self._prepared.apply(mode, settings) for mode in modes]

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[Array]:
        return (self[position] for position in range(len(self)))

    def __getitem__(self, key: Key) -> Array:
        output: Array = self.read([key])[0]
        return output

    def read(self, keys: Iterable[Key] | slice, *, out: Array | None = None) -> Array:
        """Many outputs as one array, into `out` if given. A reused `out` is the fastest way."""
        if isinstance(keys, str | int | np.integer):
            raise InputError(f"read takes a list of detectors. For one, use result[{keys!r}].")
        chosen = range(len(self))[keys] if isinstance(keys, slice) else keys
        positions = [self.names.position(key) for key in chosen]
        out = self._checked_buffer(out, (len(positions), *self.shape))
        with use_threads(self.threads):
            self._fill(positions, out)
        return self.domain.mark_missing(out, self.layout)

    def _fill(self, positions: list[int], out: Array) -> None:
        if self.basis.coefficients is None:
            for row in progress(range(len(positions)), "convolving"):
                kernel = self.basis.rebuild([positions[row]])[0]
                self._prepared.apply(kernel, self.basis.settings, out[row])
            return
        for start in progress(range(0, len(positions), OUTPUTS_PER_BLOCK), "decompressing"):
            block = slice(start, start + OUTPUTS_PER_BLOCK)
            self._mix(self.basis.coefficients[positions[block]], out[block])

    def _mix(self, coefficients: Array, out: Array) -> None:
        mix(coefficients, self._flat_mode_outputs, out.reshape(len(out), -1))

    @cached_property
    def _flat_mode_outputs(self) -> list[Array]:
        return [output.reshape(-1) for output in self.mode_outputs]

    def _checked_buffer(self, out: Array | None, shape: tuple[int, ...]) -> Array:
        if out is None:
            return np.empty(shape, self.dtype)
        fits = isinstance(out, np.ndarray) and out.shape == shape and out.dtype == self.dtype
        if not fits or not out.flags.writeable or (len(out) and not out[0].flags.c_contiguous):
            raise InputError(
                f"out must be a writable, C-contiguous {self.dtype} array of shape {shape}. "
                "For a last, shorter block pass buffer[:count]."
            )
        return out

    def combine(self, weights: Mapping[Key, complex] | Sequence[complex] | Array) -> Array:
        """sum_n weights[n] * result[n], at the cost of one output.

        Give one weight per detector, or a mapping from the names that take part.
        """
        mode_weights = self._mode_weights(weights)
        out = np.empty((1, *self.shape), self.dtype)
        with use_threads(self.threads):
            if self.basis.is_direct:
                self._prepared.apply(self._kernel_of(mode_weights), self.basis.settings, out[0])
            else:
                self._mix(mode_weights[None], out)
        combined: Array = self.domain.mark_missing(out, self.layout)[0]
        return combined

    def _mode_weights(self, weights: Any) -> Array:
        if isinstance(weights, Mapping):
            given = numeric_array(list(weights.values()), "weights")
            vector = np.zeros(len(self), np.result_type(given, np.float64))
            np.add.at(vector, np.array([self.names.position(key) for key in weights], int), given)
        else:
            vector = numeric_array(weights, "weights")
        if vector.shape != (len(self),) or not np.isfinite(vector).all():
            raise InputError(f"give {len(self)} finite weights, or a mapping from name to weight.")
        if np.iscomplexobj(vector) and self.dtype.kind != "c":
            raise InputError("the outputs are real, so the weights must be real too.")
        return vector if self.basis.coefficients is None else vector @ self.basis.coefficients

    def _kernel_of(self, mode_weights: Array) -> Array:
        modes = self.basis.modes
        terms = (mode_weights[n] * modes[n : n + 1][0] for n in np.flatnonzero(mode_weights))
        return sum(terms, np.zeros(modes.shape[1:], modes.dtype))

    @property
    def _prepared(self) -> Domain:
        assert self.data is not None
        return self.data

    def _remembered(self, name: str, measure: Callable[[], Any]) -> Any:
        if name not in self.known:
            with use_threads(self.threads):
                self.known[name] = measure()
        return self.known[name]

    @property
    def power(self) -> Array:
        """The data's measured power, which is all that exact errors need of the data."""
        return self._remembered("power", lambda: self._prepared.power(self.basis.layout))

    @property
    def data_digest(self) -> str:
        return str(self._remembered("data_digest", lambda: self._prepared.digest))

    @property
    def errors_by_part(self) -> Array:
        """Exact relative rms errors as (detectors, parts): temperature, then any polarisation."""
        errors: Array = self._remembered("errors", self._measure_errors)
        return errors

    @property
    def errors(self) -> Array:
        """Each output's exact relative rms truncation error on this data, in its worse part."""
        worse: Array = self.errors_by_part.max(axis=1)
        return worse

    def _measure_errors(self) -> Array:
        basis = self.basis
        form = self.domain.form(basis.layout, self.power)
        if basis.coefficients is None:
            return np.zeros((len(self), len(form.parts)))
        assert basis.kernels is not None
        errors = rms_errors(basis.kernels.rows, basis.flat_modes, basis.coefficients, form)
        if basis.metric == "rms" and basis.tolerance and errors.max() > basis.tolerance:
            warn(
                f"the worst error on this data is {errors.max():.2g}, above the tolerance of "
                f"{basis.tolerance:g}: the basis was chosen for another signal. Decompose with "
                "signal=cc.prepare(data, kernels)."
            )
        return errors

    def project(self, kernels: Kernels) -> Self:
        """The result for other kernels from these same modes, with no new convolution.

        No tolerance is promised: read the new result's `errors`.
        """
        shape, kernels = self.basis.modes.shape[1:], kernels.widened_to(self.basis.layout)
        if self.basis.is_direct:
            raise InputError(
                "this result has no modes to project on: its kernels did not compress."
            )
        if kernels.domain != self.layout.domain or kernels.kernel_shape != shape:
            raise InputError(f"{kernels!r} does not match {self.layout.domain} modes of {shape}.")
        if kernels.settings.get("lmax") != self.basis.settings.get("lmax"):
            raise InputError(f"the new kernels must have the modes' {self.basis.settings}.")
        if kernels.layout.is_complex != self.basis.layout.is_complex:
            raise InputError("the new kernels and the modes must both be real, or both complex.")
        modes, form = self.basis.flat_modes, self.domain.form(self.basis.layout, self.power)
        with use_threads(self.threads):
            coefficients = fit_coefficients(kernels.rows, modes, build_weights(kernels.rows, form))
            errors = rms_errors(kernels.rows, modes, coefficients, form)
        basis = replace(
            self.basis, names=kernels.names, coefficients=coefficients, errors=errors.max(axis=1),
            metric="rms", tolerance=None, parameters=kernels.parameters, kernels=kernels,
        )  # fmt: skip
        return replace(self, basis=basis, known=self.known | {"errors": errors})

    def save(self, path: Path | str, *, overwrite: bool = False) -> Path:
        """Write a store. Only another store is ever replaced, and only with `overwrite`."""
        from compconv.store.folder import save_store

        return save_store(self, Path(path), overwrite=overwrite)

    def __repr__(self) -> str:
        source = "direct convolution" if self.basis.is_direct else f"{self.n_modes} modes"
        error = f"; worst error {self.errors.max():.2g}" if "errors" in self.known else ""
        return (
            f"<Result: {len(self)} {self.layout.domain} outputs of shape {self.shape}, "
            f"{self.dtype}, from {source}{error}>"
        )
