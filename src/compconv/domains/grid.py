"""Any kernel on a regular grid of one or two dimensions, by FFT."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, BinaryIO, Self

import ducc0
import numpy as np

from compconv.arrays import Array, complex_dtype, squared_magnitude, with_precision
from compconv.basis.weights import SignalForm
from compconv.domains import fourier
from compconv.domains.base import (
    Domain,
    Layout,
    Preview,
    Spectra,
    checked_power,
    fill_missing,
    refuse_options,
)
from compconv.errors import InputError
from compconv.kernels.sets import GridKernels, KernelLayout, Kernels
from compconv.limits import MAX_GRID_SAMPLES, check_limit


class Grid(Domain):
    """`values` is the data itself, with a leading axis of 1, or of 3 for I, Q, U."""

    name = "grid"
    kernel_type = GridKernels
    mix_cost = 4e-3

    def __init__(self, values: Array, layout: Layout) -> None:
        super().__init__(values, layout)
        self._transforms: dict[tuple[tuple[int, ...], bool], Array] = {}

    @classmethod
    def prepare(
        cls, data: Any, kernels: Kernels | None, *, boundary: str = "zero", **others: Any
    ) -> Self:
        refuse_options(others, cls.name, "boundary")
        if boundary not in ("zero", "wrap"):
            raise InputError(f"boundary {boundary!r} is unknown. Choose zero or wrap.")
        check_limit(np.size(data), MAX_GRID_SAMPLES, "the number of samples")
        values, missing = fill_missing(data)
        polarised = values.ndim == 3 and len(values) == 3
        if values.ndim not in (1, 2) and not polarised:
            raise InputError(
                f"data of shape {values.shape} is no grid. Give a series (nt,), an image "
                "(ny, nx), or I, Q, U as (3, ny, nx)."
            )
        layout = Layout(cls.name, values.shape, values.dtype, {"boundary": boundary}, missing)
        return cls(values if polarised else values[None], layout)

    @classmethod
    def power_of_signal(cls, signal: Any, kernels: Kernels) -> Array:
        """From a power spectrum in numpy.fft's layout, on any grid larger than a stamp."""
        power, stamp_shape = checked_power(signal), kernels.kernel_shape
        if power.ndim != len(stamp_shape) or np.less(power.shape, stamp_shape).any():
            raise InputError(
                f"signal has shape {power.shape}. Give a power spectrum laid out as "
                f"abs(numpy.fft.fftn(data))**2 and no smaller than a stamp, {stamp_shape}; "
                "or signal=cc.prepare(data, kernels)."
            )
        return fourier.at_lags(np.fft.ifftn(power)[None], stamp_shape)

    @classmethod
    def signal_of_spectra(cls, spectra: Array, kernels: Kernels) -> Array:
        pixel_arcmin = kernels.settings["pixel_arcmin"]
        if pixel_arcmin is None or len(kernels.kernel_shape) != 2:
            raise InputError("a spectrum C_l needs an image of known `pixel_arcmin` as data.")
        side = 4 * max(kernels.kernel_shape)
        return fourier.spectra_on_grid(spectra[0], side, pixel_arcmin)

    @classmethod
    def form(cls, kernels: KernelLayout, power: Array | None) -> SignalForm:
        stamp_shape, is_complex = kernels.shape, kernels.is_complex
        if power is None:
            return SignalForm(np.ones((1, math.prod(stamp_shape))), has_signal=False)
        # On a grid of twice the stamp's size no lag wraps around, so the form is exact.
        size = tuple(ducc0.fft.good_size(2 * side - 1, True) for side in stamp_shape)
        correlation = power if is_complex else power.real
        taper = reduce(np.multiply.outer, map(fourier.positive_taper, stamp_shape))
        exact, smooth = (
            fourier.lag_weights(lags, size, is_complex)
            for lags in (correlation, correlation * taper)
        )
        features = partial(fourier.stamp_features, stamp_shape=stamp_shape, size=size)
        floor = 1e-15 * smooth.max(axis=1, keepdims=True)
        pull_back = partial(
            fourier.pulled_back, stamp_shape=stamp_shape, size=size, is_complex=is_complex
        )
        return SignalForm(exact, features, pull_back, positive_parts=np.maximum(smooth, floor))

    def check(self, kernels: Kernels) -> None:
        if len(kernels.kernel_shape) != self.values.ndim - 1:
            raise InputError(
                f"stamps of shape {kernels.kernel_shape} cannot convolve data of shape "
                f"{self.layout.shape}. Both must be series, or both images."
            )
        own, theirs = self.layout.facts.get("pixel_arcmin"), kernels.settings["pixel_arcmin"]
        if own and theirs and not math.isclose(own, theirs, rel_tol=1e-4):
            raise InputError(f"the data has {own:g} arcmin pixels, and the stamps {theirs:g}.")

    def output_layout(self, kernels: KernelLayout) -> Layout:
        if kernels.is_complex:
            return replace(self.layout, dtype=complex_dtype(self.layout.dtype))
        return self.layout

    def power(self, kernels: KernelLayout) -> Array:
        """The autocorrelation at every lag within a stamp: of I, and of Q and U together."""
        size = self._size([side - 1 for side in kernels.shape])
        precise = with_precision(self.values, np.float64)
        squares = squared_magnitude(fourier.forward(precise, size))
        if len(squares) == 3:
            squares = np.stack([squares[0], squares[1] + squares[2]])
        correlation = fourier.backward(
            squares.astype(complex), size, size, np.iscomplexobj(precise)
        )
        return fourier.at_lags(correlation / (math.prod(size) * precise[0].size), kernels.shape)

    @classmethod
    def caveats(cls, layout: Layout) -> list[str]:
        cropped = "with a zero boundary, exact errors are those before the edges are cropped."
        return [cropped] if layout.facts["boundary"] == "zero" else []

    def _size(self, padding: list[int]) -> tuple[int, ...]:
        shape = self.values.shape[1:]
        if self.layout.facts["boundary"] == "wrap":
            return shape
        return tuple(map(fourier.fast_size, np.add(shape, padding).tolist()))

    def _transform(self, stamp_shape: tuple[int, ...], is_complex: bool) -> Array:
        """The data's FFT, scaled and shifted so that a stamp needs neither."""
        if (stamp_shape, is_complex) not in self._transforms:
            size = self._size([side // 2 for side in stamp_shape])
            # In double precision, so that strong large scales leave no rounding in weak ones.
            padded = fourier.fold(self.values.astype(complex if is_complex else float), size)
            shifts = [-((side - 1) // 2) for side in stamp_shape]
            shifted = np.roll(padded, shifts, tuple(range(1, padded.ndim)))
            transform = fourier.forward(shifted, size) / math.prod(size)
            self._transforms = {
                (stamp_shape, is_complex): with_precision(transform, self.values.dtype)
            }
        return self._transforms[stamp_shape, is_complex]

    def apply(self, kernel: Array, settings: dict[str, Any], out: Array | None = None) -> Array:
        is_complex = np.iscomplexobj(kernel) or np.iscomplexobj(self.values)
        transform = self._transform(kernel.shape, is_complex)
        size = self._size([side // 2 for side in kernel.shape])
        stamp = kernel.astype(transform.dtype if is_complex else self.values.dtype)
        product = fourier.forward(stamp[None], size)
        product = np.multiply(product, transform, out=product if len(transform) == 1 else None)
        target = None if out is None else out.reshape(self.values.shape)
        outputs = fourier.backward(product, size, self.values.shape[1:], is_complex, target)
        return outputs.reshape(self.layout.shape)

    def apply_adjoint(self, kernel: Array, settings: dict[str, Any], output: Array) -> Array:
        """A convolution with the mirrored conjugate. An even side gains a pixel to stay centred."""
        mirrored = np.pad(np.flip(kernel).conj(), [(0, 1 - side % 2) for side in kernel.shape])
        other = Grid(output.reshape(self.values.shape), self.layout)
        return other.apply(mirrored, settings).reshape(self.values.shape)

    def brute_force(self, kernel: Array, settings: dict[str, Any]) -> Array:
        """By scipy, so that validation shares no transform with the fast path."""
        from scipy.signal import fftconvolve

        margins = [(side // 2, (side - 1) // 2) for side in kernel.shape]
        pad: Callable[..., Array] = np.pad
        mode = "wrap" if self.layout.facts["boundary"] == "wrap" else "constant"
        stamp = with_precision(kernel, np.float64)
        outputs = [
            fftconvolve(pad(plane, margins, mode), stamp, mode="valid")
            for plane in with_precision(self.values, np.float64)
        ]
        return np.reshape(outputs, self.layout.shape)

    def spectra(self, output: Array) -> Spectra:
        facts = self.layout.facts
        return fourier.binned_spectra(
            output.reshape(self.values.shape),
            pixel_arcmin=facts.get("pixel_arcmin"),
            periodic=facts["boundary"] == "wrap",
            u_sign=facts.get("u_sign", 1),
        )

    def data_spectra(self) -> Spectra:
        return self.spectra(self.values)

    @classmethod
    def preview_at(cls, output: Array, layout: Layout, index: int | None) -> Preview:
        sides = layout.shape[-2:]
        plane = output.reshape(-1, *sides)[0].real
        pixel_arcmin = layout.facts.get("pixel_arcmin")
        step, unit = (pixel_arcmin / 60, "deg") if pixel_arcmin else (1, "pixels")
        most = (
            2000
            if plane.ndim == 1
            else min(512, max(32, round(10 / step)))
            if pixel_arcmin
            else 256
        )
        shown = np.minimum(sides, most)
        centre = (
            np.floor_divide(sides, 2) if index is None else np.array(np.unravel_index(index, sides))
        )
        first = np.clip(centre - shown // 2, 0, sides - shown)
        edges = (np.column_stack([first, first + shown]) - centre[:, None] - 0.5) * step
        return Preview(
            plane[tuple(map(slice, first, first + shown))], tuple(edges[::-1].ravel()), unit
        )

    @classmethod
    def places(cls, layout: Layout, indices: Array) -> tuple[Array, dict[str, Array]]:
        """In pixels."""
        axes = np.unravel_index(indices, layout.shape)
        columns = {"index": indices} | ({"x": axes[1], "y": axes[0]} if len(axes) == 2 else {})
        if rate_hz := layout.facts.get("sample_rate_hz"):
            columns["time_s"] = layout.facts["start_s"] + indices / rate_hz
        return np.column_stack(axes), columns

    @classmethod
    def kernel_reach(cls, kernels: KernelLayout) -> float:
        return max(kernels.shape) / 2

    @classmethod
    def write(cls, file: BinaryIO, output: Array, layout: Layout, cards: dict[str, Any]) -> None:
        from compconv.formats.fits_output import append_image

        append_image(file, output, layout.facts, cards)


DOMAIN = Grid
