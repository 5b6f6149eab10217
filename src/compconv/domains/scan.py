"""Asymmetric, polarised beams along any scan: one spin-m transform per mode of order m."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import ducc0
import numpy as np

from compconv.arrays import Array, numeric_array, real_dtype
from compconv.basis.weights import Group, SignalForm
from compconv.domains import harmonics, planes
from compconv.domains.base import Layout, refuse_options
from compconv.domains.sphere import Sphere, spectra_of_signal, split_parts
from compconv.errors import InputError
from compconv.formats.alm_order import orders, resized
from compconv.kernels.scan import ScanKernels, from_spins
from compconv.kernels.sets import KernelLayout, Kernels
from compconv.threads import thread_count

DEFAULT_ACCURACY = {"float32": 3e-5, "float64": 1e-8}
# Planes in float32 lose more than that to rounding, which interpolation amplifies.
BEST_ACCURACY = {"float32": 1e-6, "float64": 1e-12}
# Interpolation may use up this share of a tolerance.
ACCURACY_SHARE = 0.1


class Scan(Sphere):
    """`values` are the sky's a_lm. `apply` gives planes, from which ScanResult interpolates."""

    name = "scan"
    kernel_type = ScanKernels
    output_suffix = ".h5"
    mix_cost = 1e-2
    result_type = "compconv.store.scan.ScanResult"
    store_keeps_data = True

    @classmethod
    def prepare(
        cls,
        data: Any,
        kernels: Kernels | None,
        *,
        lmax: int | None = None,
        mmax: int | None = None,
        iterations: int = 3,
        accuracy: float | None = None,
        nside: int | None = None,
        **others: Any,
    ) -> Self:
        refuse_options(others, cls.name, "lmax, mmax, iterations and accuracy")
        # A scan's outputs have no resolution, so any nside serves.
        any_nside = 1 if np.iscomplexobj(numeric_array(data, "data")) else None
        sky = Sphere.prepare(
            data, kernels, nside=any_nside, lmax=lmax, mmax=mmax, iterations=iterations
        )
        precision = sky.layout.precision
        accuracy = DEFAULT_ACCURACY[precision] if accuracy is None else accuracy
        if not BEST_ACCURACY[precision] <= accuracy <= 1e-2:
            raise InputError(
                f"accuracy must be from {BEST_ACCURACY[precision]:g} to 0.01 in {precision}."
            )
        facts = {"lmax": sky.layout.facts["lmax"], "accuracy": accuracy}
        return cls(sky.values, Layout(cls.name, (), sky.layout.dtype, facts))

    def tuned_to(self, tolerance: float | None) -> Self:
        if tolerance is None or self.layout.facts["accuracy"] <= ACCURACY_SHARE * tolerance:
            return self
        accuracy = max(ACCURACY_SHARE * tolerance, BEST_ACCURACY[self.layout.precision])
        layout = replace(self.layout, facts=self.layout.facts | {"accuracy": accuracy})
        return type(self)(self.values, layout)

    def check_tolerance(self, tolerance: float | None) -> None:
        super().check_tolerance(tolerance)
        accuracy, best = self.layout.facts["accuracy"], BEST_ACCURACY[self.layout.precision]
        if tolerance is not None and accuracy > ACCURACY_SHARE * tolerance * (1 + 1e-9):
            wanted = ACCURACY_SHARE * tolerance
            raise InputError(
                f"a tolerance of {tolerance:g} is lost in interpolation, whose accuracy is "
                f"{accuracy:g}. Set `scan.accuracy` to {wanted:g}"
                + (", with data in float64, or ask for less." if wanted < best else ".")
            )

    @classmethod
    def power_of_signal(cls, signal: Any, kernels: Kernels) -> Array:
        assert isinstance(kernels, ScanKernels)
        return harmonics.fit_length(
            spectra_of_signal(signal, kernels.lmax, kernels.serves_polarisation).T, 4
        ).T

    def power(self, kernels: KernelLayout) -> Array:
        """TT, EE, BB and EB."""
        power = np.zeros((4, self.layout.facts["lmax"] + 1))
        power[: len(self.values)] = harmonics.power_spectra(self.values)
        if len(self.values) == 3:
            of_sum = harmonics.power_spectra(self.values[1:].sum(0, complex, keepdims=True))[0]
            power[3] = (of_sum - power[1] - power[2]) / 2
        return harmonics.fit_length(power, kernels.settings["lmax"] + 1)

    @classmethod
    def form(cls, kernels: KernelLayout, power: Array | None) -> SignalForm:
        """Over uniform pointings the mean square is sum_lm b_lm^H C_l b_lm, m of either sign."""
        lmax, mmax, components = (
            kernels.settings["lmax"],
            kernels.settings["mmax"],
            kernels.shape[0],
        )
        ell = np.concatenate([np.arange(m, lmax + 1) for m in range(mmax + 1)])
        on_axis = np.arange(len(ell)) <= lmax
        spectra = np.array([[1.0], [1], [1], [0]]) * np.ones(lmax + 1) if power is None else power
        tt, ee, bb, eb = spectra[:, ell] * np.where(on_axis, 1, 2) * [ell >= 0, *3 * [ell >= 2]]
        polarised = components == 3 and bool(ee.any() or bb.any())
        # The spin components taken one by one: exact for T, and close for E and B.
        plus, minus = (ee + bb) / np.where(on_axis, 2, 4), (ee + bb) / 4 * ~on_axis
        parts = split_parts(np.array([tt, plus, minus][:components]), polarised=polarised)
        exact = None
        if polarised:
            variances, axes = np.linalg.eigh(np.moveaxis(np.array([[ee, eb], [eb, bb]]), -1, 0))
            exact_parts = split_parts(np.array([tt, *np.maximum(variances.T, 0)]), polarised=True)
            exact = SignalForm(exact_parts, partial(_along_axes, lmax=lmax, axes=axes))
        groups = [
            Group(
                slice(component * len(ell) + where.start, component * len(ell) + where.stop),
                part=min(component, 1),
                is_real=component == m == 0,
            )
            for component in range(3 if polarised else 1)
            for m, where in orders(lmax, kernels.settings["mode_mmax"])
        ]
        noise_index = np.tile(ell, components)
        return SignalForm(
            parts, noise_index=noise_index, has_signal=power is not None, groups=groups, exact=exact
        )

    def check(self, kernels: Kernels) -> None:
        self.check_band_limit(kernels)

    def output_layout(self, kernels: KernelLayout) -> Layout:
        """The shape is that of one detector's planes, were they stored."""
        facts = self.layout.facts
        mark = planes.signature(facts["lmax"], facts["accuracy"])
        shape = (2 * kernels.settings["mmax"] + 1, int(mark[0]), int(mark[1]))
        return replace(self.layout, shape=shape, facts=facts | {"signature": mark})

    def _beam(self, kernel: Array, settings: dict[str, Any], m: int) -> Array:
        """T, E, B up to order m, as far as the sky has components and multipoles."""
        teb = from_spins(kernel, settings["lmax"])[: len(self.values)]
        limits = (settings["lmax"], settings["mmax"]), (self.layout.facts["lmax"], m)
        return np.ascontiguousarray(resized(teb, *limits), complex)

    def sources(self, kernel: Array, settings: dict[str, Any]) -> list[tuple[int, complex]]:
        """The transforms that a kernel takes: each one's order m, and a factor on the kernel.

        A plane at m = 0 is real, so a polarised mode there takes a second one, for i times itself.
        """
        limit = min(settings["mmax"], self.layout.facts["lmax"])
        used = [m for m, where in orders(settings["lmax"], limit) if kernel[:, where].any()] or [0]
        is_polarised_mode = used == [0] and len(kernel) == 3 and not kernel[0].any()
        return [(0, 1), (0, 1j)] if is_polarised_mode else [(m, 1) for m in used]

    def _transforms(
        self, kernel: Array, settings: dict[str, Any]
    ) -> list[tuple[Any, Array, int, slice]]:
        """For each source: its plan, its beam, its order and the planes that it fills."""
        facts, found, start = self.layout.facts, [], 0
        for m, factor in self.sources(kernel, settings):
            plan = planes.convolver(facts["lmax"], m, facts["accuracy"])
            where = slice(start, start := start + (2 if m else 1))
            found.append((plan, self._beam(factor * kernel, settings, m), m, where))
        return found

    def apply(self, kernel: Array, settings: dict[str, Any], out: Array | None = None) -> Array:
        """Planes (count, theta, phi): one for each source at m = 0, and two for the others."""
        transforms = self._transforms(kernel, settings)
        plan, last = transforms[0][0], transforms[-1][3]
        stack = np.empty((last.stop, plan.Ntheta(), plan.Nphi()), real_dtype(self.values.dtype))
        for plan, beam, m, where in transforms:
            # getPlane takes one component, and overwrites its output.
            total, term = np.zeros(stack[where].shape), np.empty(stack[where].shape)
            for sky, component in zip(self.values, beam, strict=False):
                if component.any():
                    plan.getPlane(sky.astype(complex), component, m, term)
                    total += term
            stack[where] = total
        return stack

    def apply_adjoint(self, kernel: Array, settings: dict[str, Any], output: Array) -> Array:
        alm = np.zeros(self.values.shape, complex)
        for plan, beam, m, where in self._transforms(kernel, settings):
            # updateSlm counts m and -m, and so is twice the adjoint of getPlane.
            for sky, component in zip(alm, beam, strict=False):
                if component.any():
                    plan.updateSlm(sky, component, m, output[where] / np.float64(2 if m else 1))
        return alm

    def brute_force(self, kernel: Array, settings: dict[str, Any], pointing: Any = None) -> Array:
        """By ducc0's own Interpolator, from the whole beam."""
        if pointing is None:
            raise InputError("a scan's output is a time stream. Give `pointing=`.")
        angles, facts = planes.checked_angles(pointing), self.layout.facts
        kmax = min(settings["mmax"], facts["lmax"])
        beam = self._beam(kernel, settings, kmax)
        interpolator = ducc0.totalconvolve.Interpolator(
            self.values[: len(beam)].astype(complex), beam, False, facts["lmax"], kmax,
            npoints=max(1, angles.shape[1]), epsilon=max(facts["accuracy"] / 100, 1e-12),
            nthreads=thread_count(),
        )  # fmt: skip
        return interpolator.interpol(np.ascontiguousarray(angles.T))[0]

    def binned(self, signal: Array, pointing: Array) -> Array:
        """The mean of the samples in pixels that get a few each; NaN where there are none."""
        nside = 2 ** max(2, int(math.log2(max(1, self.layout.facts["lmax"] // 2))))
        angles = np.ascontiguousarray(planes.checked_angles(pointing)[:2].T)
        pixels = harmonics.pixels_of(angles, nside)
        while nside > 4 and len(np.unique(pixels)) > len(signal) / 5:
            pixels = harmonics.pixels_of(angles, nside := nside // 2)
        hits = np.bincount(pixels, minlength=12 * nside**2)
        return np.bincount(pixels, signal, len(hits)) / np.where(hits > 0, hits, np.nan)

    @classmethod
    def caveats(cls, layout: Layout) -> list[str]:
        return ["exact errors are over uniformly distributed pointings."]


def _along_axes(block: Array, *, lmax: int, axes: Array) -> Array:
    """T, and (E, B) along the axes on which the sky's E and B are uncorrelated."""
    teb = from_spins(block.reshape(len(block), 3, -1), lmax)
    teb[:, 1:] = teb[:, 1:2] * axes[:, 0].T + teb[:, 2:3] * axes[:, 1].T
    return teb.reshape(len(block), -1)


DOMAIN = Scan
