"""Figures of a search and of a blurred image."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm

from compconv.figures.style import PAGE_INCHES, drawing, literal, unit_label


def search(found: Mapping[str, Any], paths: Sequence[str]) -> None:
    """Around the strongest point. A series shows every output; a map, each pixel's best size."""
    extent, unit = found["extent"], unit_label(found["unit"])
    size_label = literal(found["size_label"].replace("_arcmin", " [arcmin]").replace("_", " "))
    with drawing(paths, PAGE_INCHES, 2.9) as figure:
        left, right = figure.subplots(1, 2)
        if found["strongest"].ndim == 1:
            axis = np.linspace(extent[0], extent[1], len(found["strongest"]))
            left.plot(axis, found["strongest"], label="strongest output")
            left.axhline(found["threshold"], color="black", linestyle="--", label="threshold")
            left.set(xlabel=found["axis_label"], ylabel=f"output [{unit}]")
            left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
            mesh = right.pcolormesh(axis, found["sizes"], found["outputs"], rasterized=True)
            right.set(xlabel=found["axis_label"], ylabel=size_label)
            figure.colorbar(mesh, ax=right, label=f"|output| [{unit}]")
            return
        for axes, key, label in (
            (left, "strongest", "strongest output"),
            (right, "size", size_label),
        ):
            image = axes.imshow(found[key], origin="lower", extent=extent, interpolation="none")
            figure.colorbar(image, ax=axes, label=label)
            axes.set(xlabel=f"$x$ {found['axis_label']}", ylabel=f"$y$ {found['axis_label']}")


def blurred(found: Mapping[str, Any], paths: Sequence[str]) -> None:
    with drawing(paths, PAGE_INCHES, 3.1) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        largest = float(np.nanmax(np.abs(found["blurred"]))) or 1.0
        # Stars span decades, and their wings are the point.
        norm = AsinhNorm(1e-3 * largest, min(0, float(np.nanmin(found["blurred"]))), largest)
        for axes, key in zip(panels, ("image", "blurred"), strict=True):
            image = axes.imshow(
                found[key], origin="lower", extent=found["extent"], norm=norm, cmap="magma"
            )
            axes.set(xlabel=f"$x$ [{found['axis_unit']}]", title=key)
        panels[0].set_ylabel(f"$y$ [{found['axis_unit']}]")
        figure.colorbar(image, ax=panels, label=unit_label(found["unit"]))
