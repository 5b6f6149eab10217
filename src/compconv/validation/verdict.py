"""Whether a run kept its promise, and the summary that a person reads."""

from collections.abc import Mapping
from typing import Any

# What rounding may add to a measured error, for outputs that are no small difference of large ones.
ROUNDING = {"float32": 1e-5, "float64": 1e-11}
# Pixels sample a residual a little differently from the exact integral over all of them.
SAMPLING_MARGIN = 1.25


def broken_promises(
    worst_name: str,
    worst_error: float,
    checks: Mapping[str, Mapping[str, Any]],
    *,
    max_error: float | None,
    precision: str,
) -> list[str]:
    """Without `max_error`, the promise is the reported error: brute force must confirm it."""
    failures = []
    if max_error is not None and not worst_error <= max_error:
        failures.append(
            f"{worst_name!r} has an error of {worst_error:.3g}, above the promised {max_error:g}. "
            "Keep more modes."
        )
    for name, check in checks.items():
        for exact, measured in zip(check["exact"], check["measured"], strict=True):
            explained = SAMPLING_MARGIN * exact + ROUNDING[precision]
            if measured <= (explained if max_error is None else max_error):
                continue
            if measured <= SAMPLING_MARGIN * exact:
                fix = "Keep more modes."
            else:
                fix = "Rounding or edges add to it: try float64, a tighter goal or a higher nside."
            failures.append(
                f"{name!r} differs from brute force by {measured:.3g}, where its truncation error "
                f"is {exact:.3g}. {fix}"
            )
    return failures


def size_text(count_bytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count_bytes >= size:
            return f"{count_bytes / size:.3g} {unit}"
    return f"{count_bytes / 1e3:.3g} kB"


def summary_text(summary: Mapping[str, Any]) -> str:
    promise = summary["max_error"]
    measured = max(max(check["measured"]) for check in summary["brute_force"].values())
    lines = {
        "kernels": f"{summary['n_kernels']} ({summary['normalisation']})",
        "modes": "none: direct convolution" if summary["direct"] else f"{summary['n_modes']}",
        "worst error": f"{summary['worst_error']:.2g} rms, for {summary['worst_detector']!r}"
        + (f" (promised: {promise:g})" if promise else ""),
        "peak error": f"{summary['worst_peak_error']:.2g} at worst; "
        f"{summary['share_of_peak_errors_under_1e-4']:.0%} of detectors under 1e-4",
        "brute force": f"{measured:.2g} at worst, over {len(summary['brute_force'])} detector(s)",
        "storage": f"{size_text(summary['store_bytes'])} in place of "
        f"{size_text(summary['uncompressed_bytes'])} (ratio {summary['storage_ratio']:.3g})",
        "results": summary["folder"],
    }
    if on_scan := [max(c["on_scan"]) for c in summary["brute_force"].values() if "on_scan" in c]:
        lines["brute force"] += f"; {max(on_scan):.2g} on the scan itself"
    if summary["analysis_error"] is not None:
        lines["map analysis"] = (
            f"{summary['analysis_error']:.2g} of the map's rms is not in its a_lm "
            f"(lmax {summary['lmax']}); this is no truncation error"
        )
    remarks = [("note", note) for note in summary["notes"]]
    remarks += [("FAILED", failure) for failure in summary["failures"]]
    body = "".join(f"  {label:<13}{text}\n" for label, text in [*lines.items(), *remarks])
    return f"{summary['run']}: {'passed' if summary['passed'] else 'FAILED'}\n{body}"
