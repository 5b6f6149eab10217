"""`read_kernels` and `model_kernels`: the config's `kernels` section, called from Python."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from compconv.config.base import Positive, Section
from compconv.config.data import Multipole
from compconv.config.kernels import KernelFiles, KernelSource
from compconv.config.models import MODELS
from compconv.errors import InputError
from compconv.kernels.assembly import build_kernels
from compconv.kernels.sampling import Sampling
from compconv.kernels.sets import KernelLayout, Kernels


class _Target(Section):
    """What the pipeline learns from the data, and a Python caller may state."""

    domain: Literal["sphere", "grid", "scan"] | None = None
    lmax: Multipole | None = None
    pixel_arcmin: Positive | None = None
    polarisation: bool | None = None
    series: bool = False


def _build(source_type: type[KernelSource], options: dict[str, Any], caller: str) -> Kernels:
    stated = {key: options.pop(key) for key in _Target.model_fields if key in options}
    target = _Target.checked(stated, caller)
    sampling = Sampling(
        domain=target.domain or ("grid" if target.pixel_arcmin or target.series else None),
        lmax=target.lmax,
        pixel_arcmin=target.pixel_arcmin,
        polarised=target.polarisation,
        series=target.series,
        has_data=target.pixel_arcmin is not None,
    )
    return build_kernels(source_type.checked(options, caller), sampling)


def read_kernels(path: Path | str | Iterable[Path | str], **options: Any) -> Kernels:
    """Read a file, a glob pattern or a list of those, normalised to unit gain by default.

    The options are the keys of the config's `kernels` section, and what the kernels are for:
    `lmax=` and `polarisation=` for the sphere, `pixel_arcmin=` for a flat sky, `series=True`
    for one dimension, or `domain="scan"` for b_lm.
    """
    paths = [path] if isinstance(path, Path | str) else list(path)
    return _build(KernelFiles, {"path": paths, **options}, "read_kernels")


def model_kernels(model: str, **options: Any) -> Kernels:
    """A built-in model, as in `model_kernels("keck", lmax=2048)`. See `read_kernels`."""
    if model not in MODELS:
        raise InputError(f"there is no model {model!r}. Choose from {', '.join(MODELS)}.")
    return _build(MODELS[model], {"model": model, **options}, "model_kernels")


def kernels_like(path: str, domain: str, layout: KernelLayout) -> Kernels:
    """Kernels read for the band limit, components or pixels of an existing basis."""
    on_grid = "pixel_arcmin" in layout.settings
    sampling = Sampling(
        domain=domain,
        lmax=None if on_grid else layout.settings.get("lmax", layout.shape[-1] - 1),
        pixel_arcmin=layout.settings.get("pixel_arcmin"),
        polarised=layout.shape[:-1] == (3,),
        series=len(layout.shape) == 1,
    )
    side = layout.shape[-1] if on_grid else None
    return build_kernels(KernelFiles(path=[path], stamp_pixels=side), sampling)
