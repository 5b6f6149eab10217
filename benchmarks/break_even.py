"""Time against the number of detectors, at nside 1024. Writes break_even.png here."""

import numpy as np

import compconv as cc
from benchmarks import peers, timing
from compconv.figures.style import COLUMN_INCHES, drawing

COUNTS = (1, 2, 3, 4, 6, 8, 16, 64, 256, 1024, 2480)
alm, buffer = peers.sky_alm(), np.ones((24, 12 * peers.NSIDE**2), np.float32)
smooth, ours_s, each_s = peers.ducc_smoother(alm), [], []
for count in COUNTS:
    kernels = cc.model_kernels("keck", count=count, lmax=peers.LMAX)

    def compressed(kernels=kernels):
        timing.each_output(cc.convolve(alm, cc.decompose(kernels), nside=peers.NSIDE), buffer)

    times = timing.medians(
        {"ours": compressed, "ducc0": lambda k=kernels: smooth(k[0], buffer[0])}, 1
    )
    ours_s.append(times["ours"])
    each_s.append(times["ducc0"])
theirs_s = np.median(each_s) * np.array(COUNTS)
first = np.flatnonzero(ours_s > 0.9 * theirs_s).max(initial=-1) + 1
case = f"compression gains 10% or more from {COUNTS[first]} detectors on"
timing.print_speedup(case, "ducc0 float32 loop", ours_s[first], theirs_s[first], None)

with drawing(["break_even.png"], COLUMN_INCHES, 2.7) as figure:
    axes = figure.subplots()
    axes.loglog(COUNTS, ours_s, "o-", markersize=3, label="compconv, decomposition included")
    axes.loglog(COUNTS, theirs_s, "--", label="ducc0 loop, scaled from one map")
    axes.set(xlabel="number of detectors", ylabel="time for all maps [s]", ylim=(0.2, 1e4))
    axes.legend(loc="upper left")
