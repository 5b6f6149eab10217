"""The basis: the fewest modes that meet a goal, or the kernels themselves if modes do not pay."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from compconv.arrays import Array, Rows, flat_blocks, take_rows
from compconv.basis.metrics import METRICS, Truncations, overall_error
from compconv.basis.weights import SignalForm
from compconv.errors import InputError, warn
from compconv.kernels.sets import KernelLayout, Kernels, Names

DEFAULT_TOLERANCE = 1e-3
# Rounding in the transforms and the mix stays several times below these.
SMALLEST_TOLERANCE = {"float32": 1e-6, "float64": 1e-12}


def check_reachable(tolerance: float | None, precision: str) -> None:
    if tolerance is not None and tolerance < SMALLEST_TOLERANCE[precision]:
        fix = ", or give the data in float64" if precision == "float32" else ""
        raise InputError(
            f"a tolerance of {tolerance:g} is lost in {precision} rounding. "
            f"Ask for {SMALLEST_TOLERANCE[precision]:g} or more{fix}."
        )


@dataclass(frozen=True)
class Goal:
    """Either a tolerance in one metric or a number of modes."""

    tolerance: float | None
    n_modes: int | None
    metric: str

    @classmethod
    def checked(
        cls, tolerance: float | None, n_modes: int | None, metric: str, kernels: Kernels
    ) -> "Goal":
        if metric not in METRICS:
            raise InputError(f"metric {metric!r} is unknown. Choose {', '.join(METRICS)}.")
        if n_modes is not None:
            if tolerance is not None:
                raise InputError("give either a tolerance or a number of modes, not both.")
            if not isinstance(n_modes, Integral) or not 1 <= n_modes <= kernels.most_modes:
                raise InputError(
                    f"modes is {n_modes!r}, but there are {len(kernels)} kernels. "
                    f"Ask for a whole number of modes from 1 to {kernels.most_modes}."
                )
            return cls(None, int(n_modes), metric)
        tolerance = DEFAULT_TOLERANCE if tolerance is None else tolerance
        if not isinstance(tolerance, Real) or not 0 < tolerance < 1:
            raise InputError(f"tolerance is {tolerance!r}. Give a relative error between 0 and 1.")
        check_reachable(tolerance, "float64")
        return cls(float(tolerance), None, metric)


@dataclass(frozen=True, repr=False, eq=False)
class Basis:
    """Kernel n is about sum_k coefficients[n, k] * modes[k].

    In a direct basis the modes are the kernels, and `coefficients` is None.
    """

    names: Names
    domain: str
    modes: Rows
    coefficients: Array | None
    eigenvalues: Array
    errors: Array
    metric: str
    tolerance: float | None
    # Those of the kernel set.
    settings: dict[str, Any]
    parameters: dict[str, list[float]]
    # A store keeps no kernels, so a basis that was read from one has none.
    kernels: Kernels | None = None

    @property
    def n_modes(self) -> int:
        return self.modes.shape[0]

    @property
    def n_kernels(self) -> int:
        return len(self.names)

    @property
    def is_direct(self) -> bool:
        return self.coefficients is None

    @property
    def error(self) -> float:
        """What the tolerance bounds: the worst of `errors`; for `total`, their norm."""
        return overall_error(self.errors, self.metric)

    @property
    def layout(self) -> KernelLayout:
        return KernelLayout(self.modes.shape[1:], self.modes.dtype.kind == "c", self.settings)

    @property
    def flat_modes(self) -> Array:
        return self.modes[:].reshape(self.n_modes, -1)

    def rebuild(self, positions: Iterable[int]) -> Array:
        """The kernels at `positions`, as the modes represent them."""
        if self.coefficients is None:
            return take_rows(self.modes, list(positions))
        return np.tensordot(self.coefficients[list(positions)], self.modes[:], 1)

    def __repr__(self) -> str:
        if self.is_direct:
            return f"<Basis: {self.n_kernels} {self.domain} kernels, convolved directly>"
        return (
            f"<Basis: {self.n_modes} modes for {self.n_kernels} {self.domain} kernels; "
            f"{self.metric} error {self.error:.2g}>"
        )


def most_modes_that_pay(kernels: Kernels, mix_cost: float) -> int:
    """The largest k whose k + k n mix_cost transforms are fewer than those of brute force."""
    return math.ceil(kernels.direct_cost / (1 + len(kernels) * mix_cost)) - 1


def select_basis(
    kernels: Kernels,
    attempts: Iterable[Truncations],
    goal: Goal,
    *,
    most_modes: int,
    data_form: SignalForm | None = None,
) -> Basis:
    """Take the first of ever larger decompositions that can meet the goal, and cut it.

    With `data_form`, an rms tolerance must hold on that data as well as under the weights' signal.
    """
    for truncations in attempts:
        found = truncations.found
        if goal.n_modes is None:
            candidates = range(1, min(found.n_usable, most_modes) + 1)
            n_modes = _fewest_modes(truncations, candidates, goal, data_form)
        else:
            # Past the kernels' rank there is nothing left for a mode to describe.
            n_modes = min(goal.n_modes, len(found.modes))
        if n_modes is not None and n_modes < kernels.most_modes:
            return Basis(
                names=kernels.names,
                domain=kernels.domain,
                modes=found.modes[:n_modes].reshape(n_modes, *kernels.rows.shape[1:]).copy(),
                coefficients=np.array(truncations.coefficients(n_modes)),
                eigenvalues=found.eigenvalues,
                errors=truncations.errors(n_modes, goal.metric),
                metric=goal.metric,
                tolerance=goal.tolerance,
                settings=kernels.settings,
                parameters=kernels.parameters,
                kernels=kernels,
            )
    _refuse_cut_orders(kernels, data_form or truncations.weights.form, goal)
    if len(kernels) > 1:
        warn(
            f"compression does not pay: {len(kernels)} kernels would take more than {most_modes} "
            "modes. Each gets a direct convolution instead, which is exact but no faster."
        )
    exact = np.zeros(len(kernels))
    return Basis(
        kernels.names, kernels.domain, kernels.rows, None, found.eigenvalues, exact,
        goal.metric, goal.tolerance, kernels.settings, kernels.parameters, kernels,
    )  # fmt: skip


def _refuse_cut_orders(kernels: Kernels, form: SignalForm, goal: Goal) -> None:
    """No number of modes makes up for the columns that a user's `mmax` keeps them out of."""
    if form.groups is None or goal.tolerance is None:
        return
    outside = np.ones(form.parts.shape[1])
    for group in form.groups:
        outside[group.columns] = 0
    for where, block in flat_blocks(kernels.rows):
        cut, whole = form.mean_squares(block * outside), form.mean_squares(block)
        if (too_much := (cut > goal.tolerance**2 * whole).any(axis=1)).any():
            row = int(too_much.argmax())
            error = math.sqrt((cut[row] / np.where(whole[row] > 0, whole[row], 1)).max())
            raise InputError(
                f"the chosen mmax cuts {error:.2g} off beam {kernels.names[where.start + row]!r}, "
                f"more than the tolerance of {goal.tolerance:g}. Raise `mmax`, or leave it out."
            )


def _fewest_modes(
    truncations: Truncations, candidates: range, goal: Goal, data_form: SignalForm | None
) -> int | None:
    assert goal.tolerance is not None
    # The worst error need not fall with every mode, so a bisection could miss the fewest.
    for n_modes in candidates:
        if overall_error(truncations.errors(n_modes, goal.metric), goal.metric) > goal.tolerance:
            continue
        if data_form is None or truncations.rms(n_modes, data_form).max() <= goal.tolerance:
            return n_modes
    return None
