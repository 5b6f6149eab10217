"""The claims of Elsner & Wandelt 2014 beside what the pipeline measured."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compconv.arrays import Array
from compconv.kernels.gaussians import GaussianBeams
from compconv.kernels.models import KECK_RECEIVERS, keck_receivers

# "Of order 1e-3" is taken to end halfway to 1e-2, on a logarithmic scale.
ORDER_1E_3 = math.sqrt(10) * 1e-3


@dataclass(frozen=True)
class Claim:
    experiment: str
    quantity: str
    paper: str
    measured: str
    criterion: str
    holds: bool


@dataclass(frozen=True)
class Evidence:
    """One run's result files."""

    experiment: str
    summary: Mapping[str, Any]
    overview: Mapping[str, Any]
    spectra: Mapping[str, Array]


def run_claims(run: Evidence, *, n_modes: int, n_kernels: int) -> list[Claim]:
    summary, factor = run.summary, n_kernels // n_modes
    enough = run.overview["mode_counts"][run.overview["error_by_mode_count"] < ORDER_1E_3]
    fewest = int(enough[0]) if len(enough) else summary["n_kernels"]
    gain = summary["n_kernels"] / summary["n_modes"]
    has_signal = run.spectra["fiducial_TT"] > 0
    ratio = (
        run.spectra["difference_TT"][has_signal] / run.spectra["fiducial_TT"][has_signal]
    ).max()
    worst, saved = summary["worst_peak_error"], summary["storage_ratio"]
    needed = f"{summary['n_modes']} of {summary['n_kernels']}; {fewest} reach order 1e-3"
    rows = [
        (
            "modes kept", f"{n_modes} of {n_kernels}",
            needed, f"at most {n_modes} are needed", fewest <= n_modes == summary["n_modes"],
        ),
        ("worst peak error", "order 1e-3", f"{worst:.1e}", "under 3.2e-3", worst < ORDER_1E_3),
        ("fewer convolutions", f"{factor}x", f"{gain:.4g}x", f"at least {factor}x", gain >= factor),
        (
            "storage saved", f"about {factor}x", f"{saved:.3g}x", f"at least {0.9 * factor:.3g}x",
            saved >= 0.9 * factor,
        ),
        (
            "difference spectrum over signal", "below 1 at every l", f"{ratio:.1e} at most",
            "under 1 wherever there is signal", ratio < 1,
        ),
    ]  # fmt: skip
    return [Claim(run.experiment, *row[:-1], bool(row[-1])) for row in rows]


def share_claim(run: Evidence) -> Claim:
    share = run.summary["share_of_peak_errors_under_1e-4"]
    return Claim(
        run.experiment, "detectors under 1e-4", "about 90%", f"{share:.1%}", "85% to 95%",
        0.85 <= share <= 0.95,
    )  # fmt: skip


def weighting_claims(
    experiment: str, svd: Mapping[str, Any], optimal: Mapping[str, Any]
) -> list[Claim]:
    """The rms of all beams' relative errors, optimal basis over SVD, at either end of the range."""
    ell = svd["axis"]

    def ratio(where: Array) -> float:
        optimal_rms, svd_rms = (
            np.sqrt(np.nanmean(basis["relative_errors"][:, where] ** 2)) for basis in (optimal, svd)
        )
        return float(optimal_rms / svd_rms)

    low_end, high_start = ell[-1] // 20, ell[-1] * 9 // 10
    low, high = ratio((ell >= 2) & (ell <= low_end)), ratio(ell >= high_start)
    quantity = "optimal basis's error over the SVD's"
    return [
        Claim(
            experiment, f"{quantity}, l <= {low_end}", "smaller", f"{low:.2g}", "under 1", low < 1
        ),
        Claim(
            experiment,
            f"{quantity}, l >= {high_start}",
            "larger",
            f"{high:.2g}",
            "over 1",
            high > 1,
        ),
    ]


def keck_table(beams: GaussianBeams) -> dict[str, list[str]]:
    """The paper's Table 1 beside the mean and scatter of the drawn beams."""
    major, minor = beams.major_sigma**2, beams.minor_sigma**2
    drawn = np.degrees(np.sqrt((major + minor) / 2)), (major - minor) / (major + minor)
    receivers = keck_receivers(len(beams.names))
    table = {"receiver": [str(receiver) for receiver in range(len(KECK_RECEIVERS))]}
    for index, (label, values) in enumerate(zip(("sigma_deg", "ellipticity"), drawn, strict=True)):
        given = KECK_RECEIVERS[:, 2 * index : 2 * index + 2]
        groups = [values[receivers == receiver] for receiver in range(len(given))]
        table[f"{label}, paper"] = [f"{mean:.3f} ± {scatter:.3f}" for mean, scatter in given]
        table[f"{label}, drawn"] = [f"{g.mean():.4f} ± {g.std(ddof=1):.4f}" for g in groups]
    return table
