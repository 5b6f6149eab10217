"""What a user waits for: the whole Snakemake process, against a plain healpy script."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import peers, timing

SAMPLE = 4
HEALPY_SCRIPT = """
import sys, healpy as hp, numpy as np
count, write = map(int, sys.argv[1:])
alm = hp.synalm(1 / (10.0 + np.arange({lmax} + 1)) ** 2)
for index in range(count):
    window = hp.gauss_beam(np.radians(0.5 + index / 1e4), {lmax})
    sky = hp.alm2map(hp.almxfl(alm, window), {nside})
    if write:
        hp.write_map(f"{{index}}.fits", sky, dtype=np.float32, overwrite=True)
"""


def workflow_seconds(folder: str, run: dict, *options: str) -> float:
    Path(folder, "config.yaml").write_text(json.dumps({"runs": {"r": run}}))
    command = [sys.executable, "-m", "compconv", "run", "--cores", str(timing.THREADS), *options]
    return timing.seconds(
        lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
    )


def memory_use(folder: str) -> tuple[float, str]:
    """The largest job's peak in GB, and the range of declared over measured memory."""
    logs = "".join(log.read_text() for log in Path(folder, "results/r/logs").iterdir())
    peaks, asked = np.array(re.findall(r"peak memory (\d+) MB of (\d+)", logs), float).T
    return float(
        peaks.max()
    ) / 1e3, f"declared {min(asked / peaks):.1f} to {max(asked / peaks):.1f} times"


def compare(case: str, count: int, detectors: str, target: float | None) -> None:
    data = {"simulate": {}, "nside": peers.NSIDE, "lmax": peers.LMAX}
    run = {
        "kernels": {"model": "keck", "count": count},
        "data": data,
        "reconstruct": {"detectors": detectors},
    }
    script = [sys.executable, "-c", HEALPY_SCRIPT.format(lmax=peers.LMAX, nside=peers.NSIDE)]
    with tempfile.TemporaryDirectory() as folder:
        ours_s = workflow_seconds(folder, run)
        peak_gb, declared = memory_use(folder)
        timing.print_row(f"{case}, largest job", "", f"{peak_gb:.2f} GB", "", declared, "0.5 to 2")
        start_s, sample_s = (
            timing.seconds(
                lambda n=n: subprocess.run(
                    [*script, str(n), str(int(detectors == "all"))], cwd=folder, check=True
                )
            )
            for n in (1, 1 + SAMPLE)
        )
    each_s = (sample_s - start_s) / SAMPLE
    theirs_s = start_s + (count - 1) * each_s
    case = f"{case}; as long as healpy takes for {ours_s / each_s:.0f}"
    timing.print_speedup(case, f"healpy script, scaled from {SAMPLE}", ours_s, theirs_s, target)


if __name__ == "__main__":
    compare("pipeline to a validated store of 2480 beams", 2480, "none", 30)
    compare("pipeline with 300 maps written", 300, "all", None)
