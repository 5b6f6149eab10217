"""Decompose, convolve, check: the steps that both Python users and the pipeline take."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from compconv.arrays import Array, with_precision
from compconv.basis.decomposition import Decomposition, growing_decompositions
from compconv.basis.groups import grouped_decompositions
from compconv.basis.metrics import Truncations
from compconv.basis.selection import (
    Basis,
    Goal,
    most_modes_that_pay,
    select_basis,
)
from compconv.basis.weights import Weights, build_weights
from compconv.domains import domain_type
from compconv.domains.base import Domain
from compconv.errors import InputError
from compconv.kernels.scan import ScanKernels
from compconv.kernels.sets import Kernels, Key
from compconv.store.folder import result_type
from compconv.store.result import Result
from compconv.threads import use_threads

if TYPE_CHECKING:
    from compconv.store.operators import Convolution

DEFAULT_MAX_MODES = 256


def prepare(data: Any, kernels: Kernels, *, threads: int | None = None, **options: Any) -> Domain:
    """Analyse the data once, to pass both as `signal=` to `decompose` and to `convolve`.

    The options are those of `convolve`.
    """
    domain = _domain_of(kernels)
    if not isinstance(data, Domain):
        with use_threads(threads):
            data = domain.prepare(data, kernels, **options)
    elif options:
        raise InputError(f"this data is prepared already. Pass {', '.join(options)} to prepare.")
    if not isinstance(data, domain):
        raise InputError(f"{data!r} cannot be convolved with {kernels.domain} kernels.")
    data.check(kernels)
    return data


def decompose(
    kernels: Kernels,
    tolerance: float | None = None,
    *,
    modes: int | None = None,
    signal: Any = None,
    noise: Any = None,
    metric: str = "rms",
    max_modes: int = DEFAULT_MAX_MODES,
    threads: int | None = None,
) -> Basis:
    """Find the fewest modes that meet `tolerance` (1e-3 by default), or the best `modes` modes.

    The basis minimises sum_n sum_l (2l+1)/(4 pi) signal_l / noise_nl dK_nl^2, or its like in
    other domains. With neither `signal` nor `noise` that is the plain SVD. `signal` is a power
    spectrum or the data from `prepare`. `metric` is "rms", "peak" or "total". A set that needs
    more than `max_modes` modes, or more than pay, is convolved directly, with a warning.
    """
    most = mode_budget(kernels, max_modes)
    goal = Goal.checked(tolerance, modes, metric, kernels)
    with use_threads(threads):
        weights = weigh(kernels, signal, noise)
        found = decompositions(kernels, weights, least=goal.n_modes or 1, most=most)
        attempts = (Truncations(kernels.rows, each, weights) for each in found)
        return select_basis(kernels, attempts, goal, most_modes=most)


def mode_budget(kernels: Kernels, max_modes: int) -> int:
    if max_modes < 1:
        raise InputError(f"max_modes must be at least 1, not {max_modes}.")
    mix_cost = _domain_of(kernels).mix_cost
    return min(max_modes, most_modes_that_pay(kernels, mix_cost))


def weigh(kernels: Kernels, signal: Any, noise: Any) -> Weights:
    domain, power = _domain_of(kernels), None
    if isinstance(signal, str):
        raise InputError(
            f"signal={signal!r} is for config files. In Python give a power spectrum, or "
            "signal=cc.prepare(data, kernels) for the data's own."
        )
    if isinstance(signal, Domain):
        if not isinstance(signal, domain):
            raise InputError(f"{signal!r} cannot weight {kernels.domain} kernels.")
        power = signal.power(kernels.layout)
    elif signal is not None:
        power = domain.power_of_signal(signal, kernels)
    return build_weights(kernels.rows, domain.form(kernels.layout, power), noise)


def decompositions(
    kernels: Kernels, weights: Weights, *, least: int, most: int
) -> Iterator[Decomposition]:
    grow = grouped_decompositions if weights.form.groups else growing_decompositions
    return grow(kernels.rows, weights, least=least, most=most)


def convolve(data: Any, basis: Basis, *, threads: int | None = None, **options: Any) -> Result:
    """Convolve the data with each mode. The outputs have the data's precision.

    Sphere: RING maps (I, or I, Q, U), or complex a_lm with `nside=`; also `lmax=`, `mmax=` and
    `iterations=`. Grid: an array; `boundary="zero"` (default) or `"wrap"`. Scan: a_lm or
    maps, as on the sphere; `accuracy=` of the interpolation.
    """
    result = _template(data, basis, threads, options)
    result.convolve_modes()
    return result


def operator(
    like: Any, basis: Basis, pointings: Any = None, *, threads: int | None = None, **options: Any
) -> "Convolution":
    """The convolution of all detectors and its adjoint, as a scipy LinearOperator.

    `like` is data of the shape and precision to work on; its values play no part. A scan takes
    `pointings`: one array for all detectors, or one each, in order or by name.
    """
    from compconv.store.operators import Convolution, ScanConvolution
    from compconv.store.scan import ScanResult

    template = _template(like, basis, threads, options)
    if isinstance(template, ScanResult) != (pointings is not None):
        raise InputError("give `pointings` for ScanKernels, and for no others.")
    if isinstance(template, ScanResult):
        return ScanConvolution(template, pointings)
    return Convolution(template)


def _template(data: Any, basis: Basis, threads: int | None, options: dict[str, Any]) -> Result:
    if not isinstance(basis, Basis) or basis.kernels is None:
        raise InputError("give the data first, and then a basis from cc.decompose(kernels).")
    prepared = prepare(data, basis.kernels, threads=threads, **options)
    result = empty_result(prepared.tuned_to(basis.tolerance), basis)
    result.threads = threads
    return result


def empty_result(data: Domain, basis: Basis) -> Result:
    """A result that knows its errors, before any mode is convolved."""
    data.check_tolerance(basis.tolerance)
    layout = data.output_layout(basis.layout)
    if unit := basis.kernels and basis.kernels.output_unit:
        layout = replace(layout, facts=layout.facts | {"unit": unit})
    return result_type(layout.domain)(basis, layout, [], data)


def convolve_direct(
    data: Any,
    kernels: Kernels,
    key: Key,
    pointing: Any = None,
    *,
    threads: int | None = None,
    **options: Any,
) -> Array:
    """One output by brute force from the original kernel, worked out in double precision.

    A scan takes its `pointing`.
    """
    _domain_of(kernels)
    position = kernels.names.position(key)
    with use_threads(threads):
        prepared = prepare(data, kernels, **options)
        where = {} if pointing is None else {"pointing": pointing}
        if where and not isinstance(kernels, ScanKernels):
            raise InputError("only ScanKernels take a pointing.")
        kernel = kernels.rows[position : position + 1][0]
        output = prepared.brute_force(kernel, kernels.settings, **where)
    return prepared.mark_missing(with_precision(output, prepared.layout.dtype), prepared.layout)


def _domain_of(kernels: Kernels) -> type[Domain]:
    if not isinstance(kernels, Kernels):
        raise InputError(
            f"expected a kernel set, not {type(kernels).__name__}. Wrap an array in "
            "cc.SphereKernels, cc.GridKernels or cc.ScanKernels, or use cc.read_kernels."
        )
    return domain_type(kernels.domain)
