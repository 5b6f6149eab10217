"""Where detectors look: built-in scans, places in a focal plane, and changes of frame."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from compconv.arrays import Array, LazyRows, Rows
from compconv.errors import file_error, listing
from compconv.formats.table import Table
from compconv.formats.text_table import NAME_KEYS


def rotations(pointing: Array) -> Rotation:
    """Rz(phi) Ry(theta) Rz(psi), which takes a beam from the north pole to its place."""
    return Rotation.from_euler("ZYZ", np.asarray(pointing)[..., [1, 0, 2]])


def pointing_of(rotation: Rotation) -> Array:
    with warnings.catch_warnings(action="ignore"):  # at a pole only phi + psi is defined
        return rotation.as_euler("ZYZ")[..., [1, 0, 2]]


def built_in_scan(model: str, samples: int) -> Rows:
    draw = {"ground": _raster, "satellite": _precessing_spin}[model]
    return LazyRows(
        (samples, 3), np.dtype(float), lambda rows: draw(np.arange(rows.start, rows.stop) / samples)
    )


def _raster(phase: Array) -> Array:
    """Sweeps of 30 degrees of longitude, stepping over 10 of latitude about -57.5 degrees.

    The patch is covered four times, at boresight angles 45 degrees apart.
    """
    deck, progress = np.divmod(4 * phase, 1)
    sweep = 2 * np.abs((progress * 61.8) % 1 - 0.5)
    return np.radians(np.column_stack([142.5 + 10 * progress, 15 + 30 * sweep, 45 * deck]))


def _precessing_spin(phase: Array) -> Array:
    """One year. The boresight is 50 degrees off a spin axis that is 45 degrees off the anti-Sun."""
    year, ones = 2 * math.pi * phase, np.ones(len(phase))
    anti_sun = rotations(np.column_stack([ones * math.pi / 2, year, 61.3 * year]))
    spin_axis = rotations(np.column_stack([ones * math.radians(45), 0 * ones, 987.1 * year]))
    return pointing_of(anti_sun * spin_axis * rotations(np.radians([50, 0, 0])))


def frame_change(source: str, target: str) -> Rotation:
    """Between G (galactic), C (equatorial, ICRS) and E (ecliptic, J2000)."""
    from astropy.coordinates import SkyCoord

    frames = {"G": "galactic", "C": "icrs", "E": "barycentricmeanecliptic"}
    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frames[source])
    return Rotation.from_matrix(axes.transform_to(frames[target]).cartesian.xyz.value)


def focal_plane_rotations(
    table: Table, names: list[str], *, unit: str | None, roll: bool
) -> Rotation:
    """From the boresight to each detector. Without `roll`, axes are carried there unturned."""
    rows = {name: row for row, name in enumerate(table.texts(table.find(*NAME_KEYS) or 0))}
    if absent := [name for name in names if name not in rows]:
        raise file_error(table.path, f"has no row for {listing(absent)}. Add them.")
    chosen = [rows[name] for name in names]

    def radians(key: str) -> Array:
        if (column := table.find(key)) is None:
            if key == "psi_uv":
                return np.zeros(len(names))
            raise file_error(table.path, "needs a `quat` column, or `theta_uv` and `phi_uv`.")
        values = table.numbers(column, missing_ok=True)[chosen]
        if (missing := ~np.isfinite(values) | (values == -99)).any():
            raise table.error(chosen[missing.argmax()], column, "the angle is missing. Fill it in.")
        return values * table.unit_of_angle(column, unit, "scan.focal_plane_unit")

    if (column := table.find("quat")) is not None:
        quaternions: Any = np.asarray(table.columns[column])
        if quaternions.dtype.kind == "f" and quaternions.size == 4 * len(rows):
            quaternions = quaternions.reshape(-1, 4)[chosen]
        if quaternions.shape != (len(names), 4) or not np.allclose(
            (quaternions**2).sum(1), 1, 1e-4
        ):
            raise file_error(table.path, "`quat` must hold unit quaternions as x, y, z, w.")
        theta, phi, psi = pointing_of(Rotation.from_quat(quaternions)).T
    else:
        theta, phi = radians("theta_uv"), radians("phi_uv")
        psi = radians("psi_uv") - phi
    return rotations(np.column_stack([theta, phi, psi if roll else -phi]))
