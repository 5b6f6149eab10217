"""The convolution of all detectors, and its adjoint, as a scipy LinearOperator.

The adjoint sums the detectors into the modes, and then takes one transform per mode.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from compconv.arrays import Array, row_slices
from compconv.domains import planes
from compconv.errors import InputError
from compconv.store.result import Result
from compconv.store.scan import ScanResult
from compconv.threads import use_threads


class Convolution(LinearOperator):  # type: ignore[misc]
    """From `pack(data)` to every detector's flat output, one after the other.

    On the sphere the data are a_lm, packed into real numbers with the same norm as the sky.
    """

    def __init__(self, template: Result, output_sizes: Sequence[int] | None = None) -> None:
        assert template.data is not None
        # Marking a missing pixel is not linear.
        self._template = replace(template, layout=replace(template.layout, missing=None))
        self._data, self._basis = template.data, template.basis
        self._ends = np.cumsum(output_sizes or [math.prod(template.shape)] * len(template))
        super().__init__(template.dtype, (int(self._ends[-1]), len(self.pack(self._data.values))))

    def pack(self, data: Array) -> Array:
        return self._data.pack(np.reshape(data, self._data.values.shape))

    def unpack(self, vector: Array) -> Array:
        values = self._data.unpack(np.ravel(vector))
        return values[0] if len(values) == 1 else values

    def split(self, outputs: Array) -> list[Array]:
        """One flat output per detector."""
        return np.split(np.ravel(outputs), self._ends[:-1])

    def _result(self, vector: Array) -> Result:
        values = self._data.unpack(np.ravel(vector))
        if not np.iscomplexobj(values) or np.iscomplexobj(self._data.values):
            values = values.astype(np.result_type(self._data.values.dtype, self.dtype))
        else:
            values = values.astype(self.dtype)
        result = replace(self._template, data=type(self._data)(values, self._data.layout), known={})
        result.convolve_modes()
        return result

    def _matvec(self, vector: Array) -> Array:
        if np.iscomplexobj(vector) and self.dtype.kind != "c":
            return self._matvec(vector.real) + 1j * self._matvec(vector.imag)
        return self._forward(self._result(vector))

    def _rmatvec(self, outputs: Array) -> Array:
        if np.iscomplexobj(outputs) and self.dtype.kind != "c":
            return self._rmatvec(outputs.real) + 1j * self._rmatvec(outputs.imag)
        with use_threads(self._template.threads):
            total = sum(
                self._data.apply_adjoint(
                    self._basis.modes[k : k + 1][0], self._basis.settings, summed
                )
                for k, summed in enumerate(self._into_modes(outputs))
            )
        return self._data.pack(np.asarray(total)).astype(self.dtype)

    def _forward(self, result: Result) -> Array:
        return result.read(range(len(result))).reshape(-1)

    def _into_modes(self, outputs: Array) -> Any:
        by_detector = outputs.reshape(len(self._ends), -1).astype(self.dtype, copy=False)
        if self._basis.coefficients is not None:
            weights = self._basis.coefficients.conj().T
            summed = np.zeros(
                (len(weights), by_detector.shape[1]), np.result_type(self.dtype, "f8")
            )
            for where in row_slices(by_detector.shape):
                summed += weights[:, where] @ by_detector[where]
            by_detector = summed
        return by_detector.reshape(-1, *self._template.shape)


class ScanConvolution(Convolution):
    def __init__(self, template: ScanResult, pointings: Any) -> None:
        shared = isinstance(pointings, np.ndarray) and pointings.ndim == 2
        if hasattr(pointings, "keys"):
            pointings = [pointings[name] for name in template.names if name in pointings]
        self._pointings = [pointings] * len(template) if shared else list(pointings)
        if len(self._pointings) != len(template):
            raise InputError(
                f"give one pointing for all, or one for each of {len(template)} detectors."
            )
        self._scan = template
        super().__init__(
            template, [planes.checked_angles(each).shape[1] for each in self._pointings]
        )

    def _forward(self, result: Result) -> Array:
        assert isinstance(result, ScanResult)
        return np.concatenate([result.sample(*pair) for pair in enumerate(self._pointings)])

    def _into_modes(self, outputs: Array) -> Any:
        streams, basis = self.split(outputs), self._basis
        if basis.coefficients is None:
            sources = (
                self._scan.sky.sources(basis.rebuild([n])[0], basis.settings)
                for n in range(len(streams))
            )
            return (
                self._spread([term], [(n, np.ones(1))], streams)[0]
                for n, term in enumerate(sources)
            )
        return self._spread(self._scan.mode_sources, list(enumerate(basis.coefficients)), streams)

    def _spread(
        self, sources: list[Any], detectors: list[tuple[int, Array]], streams: list[Array]
    ) -> list[Array]:
        """The planes of each term, with these detectors' samples added in."""
        counts = [sum(2 if m else 1 for m, _ in term) for term in sources]
        stack = np.zeros((sum(counts), *self._template.shape[1:]))
        for position, coefficients in detectors:
            plan, matrix = self._scan.interpolation(sources, coefficients)
            for piece in planes.pieces(plan, planes.checked_angles(self._pointings[position])):
                cube = np.zeros((len(matrix), *piece.shape))
                samples = np.array(streams[position][piece.samples], float)
                plan.deinterpol(cube, piece.rows.start, piece.columns.start, *piece.angles, samples)
                stack[:, piece.rows, piece.columns] += np.tensordot(matrix.T, cube, 1)
        return np.split(stack, np.cumsum(counts)[:-1])
