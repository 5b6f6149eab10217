"""Each rule's slice of the config, as its fingerprint. Methods take wildcards."""

from typing import Any

from compconv.pipeline.fingerprints import files_version, fingerprint, text_version
from compconv.pipeline.plan import (
    Plan,
    found_files,
    kernel_files,
    scan_files,
    sky_files,
    stops_on_bad_input,
)
from compconv.pipeline.selection import batches, coadd_files


class Settings:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.refuse = plan, plan.refuse

    @stops_on_bad_input
    def kernels(self, wildcards: Any) -> str:
        run = self.plan.run_of(wildcards)
        shaping = {
            "path",
            "nside",
            "lmax",
            "pixel_arcmin",
            "polarisation",
            "geometry",
            "dataset",
            "strain",
        }
        sampling = run.data.model_dump(include=shaping, exclude_defaults=True)
        files = files_version([*kernel_files(run), *(sky_files(run) if run.data.path else [])])
        return fingerprint(
            "kernels", kernels=run.kernels, data=sampling, files=files, scan=bool(run.scan)
        )

    def data(self, wildcards: Any) -> str:
        run = self.plan.run_of(wildcards)
        scan = {"accuracy": run.scan.accuracy} if run.scan else None
        return fingerprint("data", data=run.data, scan=scan, files=files_version(sky_files(run)))

    def decomposition(self, wildcards: Any) -> str:
        basis = self.plan.run_of(wildcards).basis
        weights = basis.model_dump(include={"method", "signal", "noise"})
        rank, files = (
            max(basis.max_modes, basis.modes or 0),
            files_version(found_files(*basis.files)),
        )
        return fingerprint("decomposition", weights=weights, rank=rank, files=files)

    def selection(self, wildcards: Any) -> str:
        run = self.plan.run_of(wildcards)
        return fingerprint("selection", basis=run.basis, checks=run.validation.brute_force)

    def _pointings(self, wildcards: Any) -> dict[str, Any]:
        run = self.plan.run_of(wildcards)
        return {"scan": run.scan, "files": files_version(scan_files(run))} if run.scan else {}

    def detector(self, wildcards: Any) -> str:
        return fingerprint("output", **self._pointings(wildcards))

    def check(self, wildcards: Any) -> str:
        return fingerprint("validation", **self._pointings(wildcards))

    def batch(self, wildcards: Any) -> str:
        every = batches(self.plan.run_of(wildcards), self.plan.selection_of(wildcards.run))
        detectors = text_version(every[int(wildcards.batch) :][:1])
        return fingerprint("output", detectors=detectors, **self._pointings(wildcards))

    def coadd(self, wildcards: Any) -> str:
        run = self.plan.run_of(wildcards)
        weights = run.coadd.get(coadd_files(run).get(wildcards.stem, ""))
        return fingerprint("output", weights=weights)

    def search(self, wildcards: Any) -> str:
        return fingerprint("uses", search=self.plan.run_of(wildcards).search)

    def field(self, wildcards: Any) -> str:
        return fingerprint("uses", field=self.plan.run_of(wildcards).field)

    def summary(self, wildcards: Any) -> str:
        return fingerprint("validation", validation=self.plan.run_of(wildcards).validation)
