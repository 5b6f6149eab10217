"""One detector against brute force: its output, the difference, and the difference's spectrum."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from compconv.figures.style import (
    COLOURS,
    PAGE_INCHES,
    colour_bar,
    drawing,
    literal,
    signed_image,
    unit_label,
)


def check(found: Mapping[str, Any], paths: Sequence[str]) -> None:
    with drawing(paths, PAGE_INCHES, 3.1, found["remark"]) as figure:
        left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 1.25))
        unit, axis_unit, extent = unit_label(found["unit"]), found["axis_unit"], found["extent"]
        for axes, key, label in (
            (left, "reference", "output"),
            (middle, "difference", "difference"),
        ):
            values = found[key]
            if values.ndim == 1:
                axes.plot(np.linspace(extent[0], extent[1], len(values)), values, linewidth=0.6)
                axes.set(xlabel=f"position [{axis_unit}]", ylabel=f"{label} [{unit}]")
                continue
            colour_bar(signed_image(axes, values, extent), axes, f"{label} [{unit}]", on_top=True)
            axes.set_anchor("S")
            axes.set(xlabel=f"$x$ [{axis_unit}]", ylabel=f"$y$ [{axis_unit}]")
        _spectra(right, found, unit)
        name, error = literal(found["name"], 40), found["measured"]
        figure.supxlabel(
            f"{name}: relative rms difference from brute force {error:.1e}", fontsize=8
        )


def _spectra(axes: Axes, found: Mapping[str, Any], unit: str) -> None:
    on_sky = "ell" in found
    axis = found["ell" if on_sky else "cycles_per_pixel"]
    shown = axis >= 2 if on_sky else axis > 0
    axis = axis[shown]
    scale = axis * (axis + 1) / (2 * np.pi) if on_sky else 1
    labels = [key.removeprefix("data_") for key in found if key.startswith("data_")]
    source = "fiducial" if f"fiducial_{labels[0]}" in found else "data"
    for label, colour in zip(labels, COLOURS, strict=False):
        signal, difference = (
            found[f"{kind}_{label}"][shown] * scale for kind in (source, "difference")
        )
        # Where there is no signal, the difference is rounding alone.
        signal, difference = (
            np.where(signal > 1e-20 * signal.max(initial=0), curve, np.nan)
            for curve in (signal, difference)
        )
        several = len(labels) > 1
        axes.plot(
            axis,
            signal,
            "--",
            color=colour if several else "black",
            label=None if several else source,
        )
        axes.plot(
            axis, difference, color=colour, linewidth=0.7, label=label if several else "difference"
        )
    if len(labels) > 1:
        axes.plot([], [], "--", color="black", label=source)
    axes.set(
        xscale="log",
        yscale="log",
        xlabel=r"multipole $\ell$" if on_sky else "frequency [cycles / pixel]",
        ylabel=rf"$\ell(\ell+1)\,C_\ell/2\pi$ [{unit}$^2$]" if on_sky else f"power [{unit}$^2$]",
    )
    axes.xaxis.set_minor_formatter("")
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.45, 1), ncols=4, columnspacing=0.7, handlelength=1.4,
        handletextpad=0.4,
    )  # fmt: skip
