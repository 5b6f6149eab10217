"""Kills, full disks and parallel readers, for real."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from helpers import compconv, jobs_to_run, prepared_inputs, run_workflow, summary, write_config

import compconv as cc

pytestmark = pytest.mark.usefixtures("folder")
SECTIONS = {
    "kernels": {"model": "keck", "count": 30},
    "data": {"simulate": {}, "pixels": 64, "pixel_arcmin": 8, "boundary": "wrap"},
}
RUN = SECTIONS | {"basis": {"modes": 3}, "validation": {"brute_force": 1}}
TARGETS = ["results/r/detectors/rx0-000.fits", "results/r/validation/summary.json"]
STAGES = [
    "ingest_kernels",
    "prepare_data",
    "decompose",
    "select_modes",
    "convolve_mode",
    "check_detector",
    "summarise",
    "reconstruct_detector",
]


def is_running(workflow, rule):
    try:
        children = psutil.Process(workflow.pid).children(recursive=True)
        return any(child.cmdline()[-1].endswith(f".{rule}.py") for child in children)
    except (psutil.Error, IndexError):
        return False


def mode_times():
    return {path: path.stat().st_mtime_ns for path in Path("results/r/store/modes").glob("mode_*")}


def test_a_kill_in_each_stage_changes_nothing():
    write_config(r=RUN)
    finished = {}
    for rule in STAGES:
        target = {
            "ingest_kernels": "results/r/work/kernels.h5",
            "prepare_data": "results/r/work/data.h5",
        }
        target = target.get(rule, TARGETS[rule != "reconstruct_detector"])
        command = [sys.executable, "-m", "compconv", "run", "--cores", "1", target]
        workflow = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
        while not is_running(workflow, rule) or (rule == "convolve_mode" and len(mode_times()) < 2):
            assert workflow.poll() is None, f"the workflow ended before {rule}"
            time.sleep(0.01)
        os.killpg(workflow.pid, signal.SIGKILL)
        workflow.wait()
        if rule == "convolve_mode":
            finished = dict([min(mode_times().items(), key=lambda mode: mode[1])])
    run_workflow(*TARGETS)
    assert finished
    assert finished.items() <= mode_times().items()
    assert summary("r")["passed"]
    kernels, sky = prepared_inputs(**SECTIONS)
    expected = cc.convolve(sky, cc.decompose(kernels, modes=3, signal=sky))[0]
    np.testing.assert_allclose(fits.getdata(TARGETS[0]), expected, atol=1e-4)


def small_result():
    kernels, sky = prepared_inputs(**SECTIONS | {"data": SECTIONS["data"] | {"pixels": 512}})
    return cc.convolve(sky, cc.decompose(kernels, modes=3))


def with_little_room(*arguments):
    """No file may pass 300 kB: writes then fail as they do on a full disk."""
    done = subprocess.run(
        [sys.executable, *arguments],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    return done.stderr


def test_a_full_disk_leaves_nothing_that_looks_complete(folder):
    small_result().save("store")
    before = set(folder.rglob("*"))
    saving = "import compconv as cc; cc.open('store').save('store', overwrite=True)"
    assert "cannot be written" in with_little_room("-c", saving).splitlines()[-1]
    assert "cannot be written" in with_little_room("-m", "compconv", "extract", "store", "rx0-000")
    assert set(folder.rglob("*")) == before
    np.testing.assert_array_equal(cc.open("store")[0], small_result()[0])
    write_config(r=RUN | {"data": RUN["data"] | {"pixels": 512}})
    printed = with_little_room("-m", "compconv", "run", "-c1", "results/r/work/data.h5")
    assert "data.h5: cannot be written" in printed
    assert "Traceback" not in printed
    assert not list(Path("results/r/work").glob("*data*"))


def test_parallel_readers_need_no_locks():
    result = small_result()
    held_open = cc.open(result.save("store"))
    commands = [
        [sys.executable, "-m", "compconv", "extract", "store", name] for name in result.names[:5]
    ]
    assert [job.wait() for job in list(map(subprocess.Popen, commands))] == [0] * 5
    np.testing.assert_array_equal(fits.getdata("rx0-004.fits"), held_open[4])


def test_plan_and_the_refusal_of_what_cannot_fit():
    write_config(r=RUN)
    printed = compconv("plan")
    assert "modes    3\n" in printed
    assert "42: per sky 3 for modes, 30 for 30 output(s)" in printed
    assert not Path("results").exists()
    write_config(
        r={
            "kernels": {"model": "keck", "count": 10**6},
            "data": {"simulate": {}, "nside": 8192, "lmax": 500},
        }
    )
    assert "the disk has room for" in run_workflow(succeeds=False)
    assert not Path("results").exists()


def test_jobs_follow_batches_and_not_detectors():
    write_config(r=RUN | {"kernels": {"model": "keck", "count": 3000, "stamp_pixels": 15}})
    run_workflow("results/r/store/basis.h5")
    jobs = jobs_to_run()
    assert jobs["reconstruct_batch"] == 12
    assert sum(jobs.values()) < 25
