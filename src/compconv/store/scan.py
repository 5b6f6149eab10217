"""A scan's result: mix the modes' planes on the patch that a detector sees, interpolate once."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from compconv.arrays import Array
from compconv.domains import harmonics, planes
from compconv.domains.scan import Scan
from compconv.errors import InputError, warn
from compconv.kernels.sets import Key
from compconv.store.mixing import mix
from compconv.store.result import Result
from compconv.threads import use_threads

Part = Literal["both", "temperature", "polarisation"]
Sources = list[tuple[int, complex]]


class ScanResult(Result):
    """Outputs depend on three angles, so they are sampled and not indexed."""

    def read(self, keys: Iterable[Key] | slice, *, out: Array | None = None) -> Array:
        raise InputError(
            "a scan's output depends on three angles. Use result.sample(name, pointing), "
            "result.map(name, nside=, psi=) or result.cube(name)."
        )

    def combine(self, weights: Any) -> Array:
        raise InputError("for a weighted sum of detectors, pass the weights to result.sample.")

    def sample(
        self, key: Key | Mapping[Key, complex], pointing: Any, *, part: Part = "both"
    ) -> Array:
        """The time stream of one detector, or of a weighted sum that shares its pointing.

        `pointing` is (nsamples, 3): theta, phi and psi in radians.
        """
        angles = planes.checked_angles(pointing)
        signal = np.empty(angles.shape[1], self.dtype)
        with use_threads(self.threads):
            sources, coefficients, stacks = self._terms(key, part)
            plan, matrix = self.interpolation(sources, coefficients)
            every_plane = [plane for stack in stacks for plane in stack]
            for piece in planes.pieces(plan, angles):
                cube = np.empty((len(matrix), *piece.shape))
                mix(matrix, list(planes.gathered(every_plane, piece)), cube.reshape(len(cube), -1))
                values = np.empty(piece.angles.shape[1])
                plan.interpol(cube, piece.rows.start, piece.columns.start, *piece.angles, values)
                signal[piece.samples] = values
        return signal

    def map(self, key: Key, *, nside: int, psi: float = 0.0) -> Array:
        """The RING map that a detector sees at one fixed psi."""
        centres = harmonics.pixel_centres(
            nside, np.arange(12 * harmonics.checked_nside(nside) ** 2)
        )
        return self.sample(key, np.column_stack([centres, np.full(len(centres), psi)]))

    def cube(self, key: Key, shape: tuple[int, int, int] | None = None) -> Array:
        """The output on a regular grid (theta, phi, psi), by default just fine enough to hold it.

        Theta runs from 0 to pi inclusive; phi and psi from 0 to under 2 pi.
        """
        lmax, mmax = self.layout.facts["lmax"], self.basis.settings["mmax"]
        shape = shape or (lmax + 2, 2 * lmax + 2, 2 * mmax + 1)
        theta = np.linspace(0, np.pi, shape[0])
        phi, psi = (np.arange(count) * planes.TWO_PI / count for count in shape[1:])
        cube = np.empty(shape, self.dtype)
        step = shape[0] if self.basis.is_direct else max(1, 2**22 // (shape[1] * shape[2]))
        for start in range(0, shape[0], step):
            grid = np.stack(np.meshgrid(theta[start : start + step], phi, psi, indexing="ij"), -1)
            cube[start : start + step] = self.sample(key, grid.reshape(-1, 3)).reshape(
                grid.shape[:3]
            )
        return cube

    @property
    def sky(self) -> Scan:
        assert isinstance(self.data, Scan)
        return self.data

    @cached_property
    def mode_sources(self) -> list[Sources]:
        return [self.sky.sources(mode, self.basis.settings) for mode in self.basis.modes[:]]

    @cached_property
    def _is_polarised_mode(self) -> Array:
        return np.count_nonzero(self.basis.modes[:][:, 0], axis=1) == 0

    @cached_property
    def _mode_planes(self) -> Sequence[Array]:
        facts = self.layout.facts
        if np.allclose(
            planes.signature(facts["lmax"], facts["accuracy"]), facts["signature"], 1e-9
        ):
            return self.mode_outputs
        warn("this ducc0 interpolates differently from the store's. Its modes are convolved again.")
        return [self.sky.apply(mode, self.basis.settings) for mode in self.basis.modes[:]]

    def _terms(self, key: Any, part: Part) -> tuple[list[Sources], Array, Sequence[Array]]:
        """What makes up one output: the sources, coefficient and planes of each term."""
        if part not in ("both", "temperature", "polarisation"):
            raise InputError(f"part {part!r} is unknown. Choose both, temperature or polarisation.")
        if isinstance(key, Mapping | np.ndarray | list):
            weights = self._mode_weights(key)
        elif self.basis.coefficients is None:
            weights = self._mode_weights({key: 1})
        else:
            weights = self.basis.coefficients[self.names.position(key)]
        if self.basis.is_direct:
            kernel = only_part(self._kernel_of(weights), part)
            stack = self.sky.apply(kernel, self.basis.settings)
            return [self.sky.sources(kernel, self.basis.settings)], np.ones(1), [stack]
        if part != "both":
            weights = weights * (self._is_polarised_mode == (part == "polarisation"))
        return self.mode_sources, weights, self._mode_planes

    def interpolation(self, sources: list[Sources], coefficients: Array) -> tuple[Any, Array]:
        """The plan, and the matrix that takes all the terms' planes to the cube's psi axis."""
        kmax = max(m for term in sources for m, _ in term)
        columns = []
        for term, coefficient in zip(sources, coefficients, strict=True):
            for m, factor in term:
                # A coefficient multiplies a pair of planes as it would a complex number.
                for scaled in (coefficient, 1j * coefficient) if m else (coefficient / factor,):
                    column = np.zeros(2 * kmax + 1)
                    column[max(0, 2 * m - 1) : 2 * m + 1] = (scaled.real, scaled.imag)[
                        : 1 + (m > 0)
                    ]
                    columns.append(column)
        plan = planes.convolver(self.layout.facts["lmax"], kmax, self.layout.facts["accuracy"])
        return plan, planes.psi_matrix(plan, kmax) @ np.transpose(columns)


def only_part(kernel: Array, part: Part) -> Array:
    is_temperature = np.arange(len(kernel))[:, None] == 0
    return kernel if part == "both" else kernel * (is_temperature == (part == "temperature"))
