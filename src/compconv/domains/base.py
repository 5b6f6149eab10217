"""What the rest of compconv needs of a geometry."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, BinaryIO, ClassVar, Self

import numpy as np
import xxhash

from compconv.arrays import Array, numeric_array, real_dtype
from compconv.basis.selection import check_reachable
from compconv.basis.weights import SignalForm
from compconv.errors import InputError, warn
from compconv.kernels.sets import KernelLayout, Kernels

UNSEEN = -1.6375e30


@dataclass(frozen=True, eq=False)
class Layout:
    """All that is known of the outputs without the data. A store keeps it."""

    domain: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    # JSON values: the domain's settings, and the unit, frame and header cards of the data.
    facts: dict[str, Any] = field(default_factory=dict)
    # Flat indices of the pixels that the data lacked.
    missing: Array | None = None

    @property
    def precision(self) -> str:
        return real_dtype(self.dtype).name

    @property
    def is_polarised(self) -> bool:
        return len(self.shape) > (1 if "nside" in self.facts else 2)


@dataclass(frozen=True)
class Spectra:
    """Power against scale, one curve per component."""

    axis_name: str
    axis: Array
    curves: dict[str, Array]


@dataclass(frozen=True)
class Preview:
    """A piece of an output that is small enough to draw: an image or a curve."""

    values: Array
    extent: tuple[float, ...]
    axis_unit: str


class Domain(ABC):
    """One data set, prepared once for any number of kernels."""

    name: ClassVar[str]
    kernel_type: ClassVar[type[Kernels]]
    # The time to add one mode to one output, as a share of one convolution.
    mix_cost: ClassVar[float]
    # What marks a missing pixel in an output.
    missing_value: ClassVar[float] = np.nan
    output_suffix: ClassVar[str] = ".fits"
    result_type: ClassVar[str] = "compconv.store.result.Result"
    # Whether a store holds the data beside the modes. That of a direct basis always does.
    store_keeps_data: ClassVar[bool] = False

    def __init__(self, values: Array, layout: Layout) -> None:
        self.values, self.layout = values, layout

    @classmethod
    @abstractmethod
    def prepare(cls, data: Any, kernels: Kernels | None, **options: Any) -> Self:
        """Check the data and bring it into the form that `apply` uses. Never keeps `data`."""

    @classmethod
    @abstractmethod
    def power_of_signal(cls, signal: Any, kernels: Kernels) -> Array:
        """A user's `signal=` in the form that `power` returns."""

    @classmethod
    @abstractmethod
    def signal_of_spectra(cls, spectra: Array, kernels: Kernels) -> Array:
        """What `signal=` takes, for a sky with these C_l (rows TT, EE, BB, TE)."""

    @classmethod
    @abstractmethod
    def form(cls, kernels: KernelLayout, power: Array | None) -> SignalForm:
        """The metric of such kernels on data of that power; None for the plain SVD."""

    @abstractmethod
    def check(self, kernels: Kernels) -> None:
        """Refuse kernels that do not suit the data."""

    @abstractmethod
    def power(self, kernels: KernelLayout) -> Array:
        """The measured power of the data, as far as such kernels can feel it."""

    @abstractmethod
    def apply(self, kernel: Array, settings: dict[str, Any], out: Array | None = None) -> Array:
        """Convolve with one kernel of a set with those `settings`. Missing pixels are unmarked."""

    @abstractmethod
    def apply_adjoint(self, kernel: Array, settings: dict[str, Any], output: Array) -> Array:
        """The adjoint of `apply` as a map from `values`. It has their shape."""

    def pack(self, values: Array) -> Array:
        """As a flat vector in which the plain dot product is the data's own."""
        return values.reshape(-1)

    def unpack(self, vector: Array) -> Array:
        return vector.reshape(self.values.shape)

    @abstractmethod
    def brute_force(self, kernel: Array, settings: dict[str, Any]) -> Array:
        """The reference for `apply`, in double precision."""

    @abstractmethod
    def spectra(self, output: Array) -> Spectra: ...

    @abstractmethod
    def data_spectra(self) -> Spectra:
        """The spectra of the data itself, on the axis that `spectra` uses."""

    def preview(self, output: Array) -> Preview:
        return self.preview_at(output, self.layout, None)

    @classmethod
    @abstractmethod
    def preview_at(cls, output: Array, layout: Layout, index: int | None) -> Preview:
        """Around that flat index, or around a fixed place."""

    @classmethod
    @abstractmethod
    def places(cls, layout: Layout, indices: Array) -> tuple[Array, dict[str, Array]]:
        """Where flat indices lie: as points to take distances between, and as named columns."""

    @classmethod
    @abstractmethod
    def kernel_reach(cls, kernels: KernelLayout) -> float:
        """The least distance, in the unit of `places`, at which two peaks are distinct."""

    @classmethod
    @abstractmethod
    def write(cls, file: BinaryIO, output: Array, layout: Layout, cards: dict[str, Any]) -> None:
        """Append one output to an open file."""

    def tuned_to(self, tolerance: float | None) -> Self:
        """The same data, with any accuracy setting of its own tight enough for `tolerance`."""
        return self

    def check_tolerance(self, tolerance: float | None) -> None:
        check_reachable(tolerance, self.layout.precision)

    def with_facts(self, facts: dict[str, Any]) -> Self:
        """The same data, with more to say in the headers of its outputs."""
        return type(self)(self.values, replace(self.layout, facts=facts | self.layout.facts))

    def output_layout(self, kernels: KernelLayout) -> Layout:
        """The layout under such kernels."""
        return self.layout

    def analysis_error(self, data: Array) -> float | None:
        """The relative rms part of `data` that preparing it lost, where there is such a loss."""
        return None

    @classmethod
    def caveats(cls, layout: Layout) -> list[str]:
        """What a reader of the exact errors should know."""
        return []

    @classmethod
    def mark_missing(cls, outputs: Array, layout: Layout) -> Array:
        """Mark the missing pixels of one output or a stack of them, in place."""
        if layout.missing is not None:
            pixels: Any = (..., *np.unravel_index(layout.missing, layout.shape))
            outputs[pixels] = cls.missing_value
        return outputs

    @cached_property
    def digest(self) -> str:
        settings = json.dumps([self.name, self.layout.shape, self.layout.facts], sort_keys=True)
        return digest_of(np.frombuffer(settings.encode(), np.uint8), self.values)

    def __repr__(self) -> str:
        return f"<prepared {self.name} data: {self.layout.dtype} outputs of {self.layout.shape}>"


def digest_of(*arrays: Array) -> str:
    state = xxhash.xxh3_128()
    for array in arrays:
        state.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return state.hexdigest()


def fill_missing(data: Any) -> tuple[Array, Array | None]:
    """A copy with UNSEEN, NaN and masked pixels set to zero as healpy does, and their indices."""
    values = np.array(numeric_array(data, "data"), order="C")
    missing = np.isnan(values) | np.ma.getmask(data)
    if values.size and not values.real.min() > UNSEEN * (1 - 1e-5):
        missing |= np.abs(values.real - UNSEEN) <= 1e-5 * -UNSEEN
    indices = np.flatnonzero(missing)
    values.flat[indices] = 0
    if np.isinf(values).any():
        place = np.argwhere(np.isinf(values))[0].tolist()
        raise InputError(f"the data is infinite at index {place}. Set missing pixels to NaN.")
    if len(indices) == values.size:
        raise InputError("the data has no valid pixel: it is empty, or all UNSEEN or NaN.")
    if not len(indices):
        return values, None
    warn(
        f"{len(indices):,} of {values.size:,} pixels are UNSEEN or NaN. They count as zero in the "
        "convolution and are marked again in the outputs."
    )
    return values, indices


def checked_power(signal: Any) -> Array:
    power = numeric_array(signal, "signal")
    if np.iscomplexobj(power) or not np.isfinite(power).all() or (power < 0).any():
        raise InputError(
            "signal must be a power spectrum: real, finite and nowhere negative. "
            "To weight by the data itself, pass signal=cc.prepare(data, kernels)."
        )
    if not power.any():
        raise InputError("signal is zero everywhere. Give a spectrum with some power, or none.")
    return power.astype(np.float64)


def refuse_options(options: dict[str, Any], domain: str, valid: str) -> None:
    if options:
        raise InputError(f"{', '.join(options)}: no such option for {domain} data. It has {valid}.")
