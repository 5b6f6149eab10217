"""`make test-cluster`: a user's config through each cluster profile, against a local run."""

import contextlib
import subprocess
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from helpers import compconv, random_alm, summary

CONFIG = """
runs:
  mine:
    kernels: {path: ../plane.csv}
    data: {path: ../sky.fits}
    reconstruct: {detectors: [001, 002]}
    validation: {brute_force: 1}
"""
OPTIONS = {
    # The test cluster keeps no accounts, and its jobs end in seconds.
    "slurm": [
        "--slurm-no-account",
        "--slurm-status-command=squeue",
        "--slurm-init-seconds-before-status-checks=2",
        "--seconds-between-status-checks=1",
    ],
    "generic": [
        "--cluster-generic-submit-cmd=sbatch --parsable -c {threads} "
        "--mem {resources.mem_mb} -t {resources.runtime}",
        "--cluster-generic-cancel-cmd=scancel",
        "--seconds-between-status-checks=1",
    ],
}


def run_in(folder, *options):
    folder.mkdir()
    with contextlib.chdir(folder):
        compconv("run", *options, "--configfile", "../mine.yaml")
        return summary("mine"), hp.read_map("results/mine/detectors/001.fits")


def finished_jobs():
    return subprocess.check_output(["squeue", "--noheader", "--states=COMPLETED"]).count(b"\n")


@pytest.mark.parametrize("profile", OPTIONS)
def test_a_cluster_gives_the_local_results(profile, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.yaml").write_text(CONFIG)
    Path("plane.csv").write_text(
        "name,fwhm_deg\n" + "".join(f"{n:03d},{10 + n / 9}\n" for n in range(9))
    )
    hp.write_map("sky.fits", hp.alm2map(random_alm(32), 16))
    local_summary, local_map = run_in(tmp_path / "local", "--cores", "2")
    before = finished_jobs()
    cluster_summary, cluster_map = run_in(
        tmp_path / profile, "--profile", profile, *OPTIONS[profile]
    )
    assert finished_jobs() - before >= 9 + local_summary["n_modes"]
    assert cluster_summary["passed"]
    assert cluster_summary["worst_error"] == pytest.approx(local_summary["worst_error"])
    np.testing.assert_allclose(cluster_map, local_map, atol=1e-12)
    assert [path.name for path in (tmp_path / profile / "results").iterdir()] == ["mine"]
