"""Symmetric beams on the full sky: a_lm times B_l, then one synthesis."""

import math
from typing import Any, BinaryIO, ClassVar, Self

import numpy as np

from compconv.arrays import Array, numeric_array, real_dtype, rms, row_slices
from compconv.basis.weights import SignalForm
from compconv.domains import harmonics
from compconv.domains.base import (
    UNSEEN,
    Domain,
    Layout,
    Preview,
    Spectra,
    checked_power,
    fill_missing,
    refuse_options,
)
from compconv.errors import InputError, warn
from compconv.formats.alm_order import lmax_of
from compconv.kernels.sets import KernelLayout, Kernels, SphereKernels
from compconv.kernels.windows import NEGLIGIBLE, least_lmax_of_map
from compconv.limits import MAX_LMAX, check_limit

# A window above this share of its peak at the band limit is cut off visibly.
VISIBLE_AT_BAND_LIMIT = 1e-2


class Sphere(Domain):
    """`values` are the sky's a_lm, one row for T or three for T, E, B."""

    name = "sphere"
    kernel_type: ClassVar[type[Kernels]] = SphereKernels
    mix_cost = 1e-3
    missing_value = UNSEEN

    @classmethod
    def prepare(
        cls,
        data: Any,
        kernels: Kernels | None,
        *,
        nside: int | None = None,
        lmax: int | None = None,
        mmax: int | None = None,
        iterations: int = 3,
        **others: Any,
    ) -> Self:
        refuse_options(others, cls.name, "nside, lmax, mmax and iterations")
        given, missing = numeric_array(data, "data"), None
        if np.iscomplexobj(given):
            if nside is None:
                raise InputError("a_lm have no resolution of their own. Give the outputs' nside.")
            alm = harmonics.full_alm(given, lmax, mmax)
        else:
            own_nside = _nside_of_map(given)
            maps, missing = fill_missing(data)
            if missing is not None and nside not in (None, own_nside):
                raise InputError(f"a map with missing pixels keeps its nside of {own_nside}.")
            nside = own_nside if nside is None else nside
            lmax = _band_limit(own_nside, kernels) if lmax is None else lmax
            check_limit(lmax, min(MAX_LMAX, 4 * own_nside), f"lmax for nside {own_nside}")
            if lmax < 0 or iterations < 0:
                raise InputError("lmax and iterations cannot be negative.")
            alm = harmonics.analysis(np.atleast_2d(maps), lmax, iterations)
        nside = harmonics.checked_nside(nside)
        shape = (12 * nside**2,) if len(alm) == 1 else (3, 12 * nside**2)
        facts = {"nside": nside, "lmax": lmax_of(alm.shape[1])}
        return cls(alm, Layout(cls.name, shape, real_dtype(alm.dtype), facts, missing))

    @classmethod
    def power_of_signal(cls, signal: Any, kernels: Kernels) -> Array:
        return spectra_of_signal(
            signal, kernels.kernel_shape[-1] - 1, len(kernels.kernel_shape) > 1
        )

    @classmethod
    def signal_of_spectra(cls, spectra: Array, kernels: Kernels) -> Array:
        return spectra[:3]

    @classmethod
    def form(cls, kernels: KernelLayout, power: Array | None) -> SignalForm:
        ell = np.arange(kernels.shape[-1])
        components = 1 if len(kernels.shape) == 1 else 3
        variance = np.zeros((components, len(ell)))
        if power is None:
            variance[:] = 1
        else:
            variance[: len(power)] = (2 * ell + 1) / (4 * math.pi) * power
        parts = split_parts(variance, polarised=bool(variance[1:].any()))
        return SignalForm(parts, noise_index=np.tile(ell, components), has_signal=power is not None)

    def check(self, kernels: Kernels) -> None:
        if len(self.values) == 3 and len(kernels.kernel_shape) == 1:
            raise InputError(
                "the sky is polarised, but the windows have one component. Give T, E, B windows "
                "of shape (n, 3, lmax+1), or the temperature sky alone."
            )
        self.check_band_limit(kernels)

    def check_band_limit(self, kernels: Any) -> None:
        lmax, own_lmax = self.layout.facts["lmax"], kernels.lmax
        name, share = _largest_at(kernels, min(lmax, own_lmax))
        if own_lmax < lmax and share > NEGLIGIBLE:
            raise _too_short(name, share, own_lmax, lmax)
        if share > VISIBLE_AT_BAND_LIMIT:
            warn(
                f"window {name!r} is still {share:.2g} of its peak at the band limit l = {lmax}. "
                "The outputs lack the smaller scales that this beam would pass."
            )

    def power(self, kernels: KernelLayout) -> Array:
        return harmonics.fit_length(harmonics.power_spectra(self.values), kernels.shape[-1])

    def apply(self, kernel: Array, settings: dict[str, Any], out: Array | None = None) -> Array:
        return self._smooth(self.values, kernel, out)

    def brute_force(self, kernel: Array, settings: dict[str, Any]) -> Array:
        return self._smooth(self.values.astype(np.complex128, copy=False), kernel, None)

    def apply_adjoint(self, kernel: Array, settings: dict[str, Any], output: Array) -> Array:
        alm = harmonics.adjoint_synthesis(np.atleast_2d(output), self.layout.facts["lmax"])
        return harmonics.times_windows(alm, np.atleast_2d(kernel)[: len(alm)])

    def pack(self, values: Array) -> Array:
        return harmonics.real_coordinates(values)

    def unpack(self, vector: Array) -> Array:
        return harmonics.from_real_coordinates(vector, len(self.values))

    def _smooth(self, alm: Array, kernel: Array, out: Array | None) -> Array:
        smoothed = harmonics.times_windows(alm, np.atleast_2d(kernel)[: len(alm)])
        target = None if out is None else np.atleast_2d(out)
        maps = harmonics.synthesis(smoothed, self.layout.facts["nside"], target)
        return maps.reshape(self.layout.shape)

    def analysis_error(self, data: Array) -> float | None:
        if np.iscomplexobj(data):
            return None
        maps = np.atleast_2d(data).copy()
        maps[~(np.abs(maps) < -UNSEEN / 2)] = 0
        rebuilt = harmonics.synthesis(self.values, _nside_of_map(maps))
        return rms(rebuilt - maps) / (rms(maps) or 1)

    def spectra(self, output: Array) -> Spectra:
        # No iterations: they change these spectra by far less than a plot can show.
        alm = harmonics.analysis(np.atleast_2d(output), self.layout.facts["lmax"], 0)
        return named_spectra(harmonics.power_spectra(alm))

    def data_spectra(self) -> Spectra:
        return named_spectra(harmonics.power_spectra(self.values))

    @classmethod
    def preview_at(cls, output: Array, layout: Layout, index: int | None) -> Preview:
        """10 degrees across, or wider where that would show fewer than about 40 pixels."""
        sky, nside = np.atleast_2d(output)[0], layout.facts["nside"]
        side_deg = min(90.0, max(10.0, 40 * math.degrees(math.sqrt(4 * math.pi / len(sky)))))
        centre = (math.pi / 2, 0.0) if index is None else harmonics.pixel_centres(nside, [index])[0]
        view = harmonics.patch(sky, centre[0], centre[1], side_deg, 400)
        return Preview(
            np.where(view > UNSEEN / 2, view, np.nan), 2 * (-side_deg / 2, side_deg / 2), "deg"
        )

    @classmethod
    def places(cls, layout: Layout, indices: Array) -> tuple[Array, dict[str, Array]]:
        """In arcmin."""
        theta, phi = harmonics.pixel_centres(layout.facts["nside"], indices).T
        points = np.column_stack(
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        )
        columns = {"longitude_deg": np.degrees(phi), "latitude_deg": 90 - np.degrees(theta)}
        return points * math.degrees(60), {"index": indices} | columns

    @classmethod
    def kernel_reach(cls, kernels: KernelLayout) -> float:
        return 4 * math.degrees(60 * math.pi / kernels.shape[-1])

    @classmethod
    def write(cls, file: BinaryIO, output: Array, layout: Layout, cards: dict[str, Any]) -> None:
        from compconv.formats.fits_output import append_healpix

        append_healpix(file, output, layout.facts, cards)


def spectra_of_signal(signal: Any, lmax: int, polarised: bool) -> Array:
    """TT, or TT, EE, BB, from C_l in healpy's order. One spectrum serves all three."""
    given = np.atleast_2d(numeric_array(signal, "signal"))
    if given.ndim != 2 or len(given) not in (1, 3, 4, 6) or given.shape[1] <= lmax:
        raise InputError(
            f"signal has shape {np.shape(signal)}. Give C_l from l = 0 to at least {lmax}: "
            "one spectrum, or the rows TT, EE, BB."
        )
    power = checked_power(given[: 3 if polarised else 1, : lmax + 1])
    return np.repeat(power, 3, axis=0) if polarised and len(power) == 1 else power


def split_parts(variance: Array, *, polarised: bool) -> Array:
    """Weights by component, as one flat row for temperature and one for polarisation."""
    parts = np.zeros((2, *variance.shape))
    parts[0, 0], parts[1, 1:] = variance[0], variance[1:]
    return parts.reshape(2, -1)[: 2 if polarised else 1]


def named_spectra(power: Array) -> Spectra:
    curves = dict(zip(harmonics.COMPONENTS, power, strict=False))
    return Spectra("ell", np.arange(power.shape[1]), curves)


def _nside_of_map(maps: Array) -> int:
    nside = math.isqrt(maps.shape[-1] // 12) if maps.ndim else 0
    if not nside or maps.shape not in [(*rows, 12 * nside**2) for rows in ((), (1,), (3,))]:
        raise InputError(
            f"data of shape {maps.shape} is no HEALPix map. Give 12 nside^2 pixels in RING order, "
            "one row or three (I, Q, U), or complex a_lm."
        )
    return harmonics.checked_nside(nside)


def _band_limit(nside: int, kernels: Any) -> int:
    """As far as both the map and the windows go."""
    if kernels is None:
        return 3 * nside - 1
    own_lmax = kernels.lmax
    if own_lmax < least_lmax_of_map(nside):
        name, share = _largest_at(kernels, own_lmax)
        if share > NEGLIGIBLE:
            raise _too_short(name, share, own_lmax, 3 * nside - 1)
    return min(own_lmax, 3 * nside - 1)


def _largest_at(kernels: Kernels, ell: int) -> tuple[str, float]:
    """The window that is largest at `ell` as a share of its own peak, and that share."""
    shares = np.zeros(len(kernels))
    for where in row_slices(kernels.values.shape):
        sizes = kernels.envelopes(kernels.values[where])
        peaks = sizes.max(axis=1)
        np.divide(sizes[:, ell], peaks, out=shares[where], where=peaks > 0)
    return kernels.names[int(shares.argmax())], float(shares.max())


def _too_short(name: str, share: float, own_lmax: int, lmax: int) -> InputError:
    return InputError(
        f"window {name!r} ends at l = {own_lmax}, where it is still {share:.2g} of its peak, but "
        f"the data reaches l = {lmax}. Give longer windows, or cut the data with lmax={own_lmax}."
    )


DOMAIN = Sphere
