"""64 orthogonal kernels: what the attempt to compress costs where it cannot succeed."""

import numpy as np

import compconv as cc
from benchmarks import peers, timing

COUNT = 64


def orthogonal(*shape):
    rows = np.linalg.qr(np.random.default_rng(0).standard_normal((np.prod(shape), COUNT)))[0].T
    return np.ascontiguousarray(rows).reshape(COUNT, *shape).astype(np.float32)


def compare(case, kernels, data, direct, buffer, rounds, **options):
    """Both sides leave every output in the caller's buffer."""

    def ours():
        timing.each_output(cc.convolve(data, cc.decompose(kernels), **options), buffer)

    def loop():
        convolve = direct(data)
        for index, kernel in enumerate(kernels.values):
            convolve(kernel, buffer[index % len(buffer)])

    times = timing.medians({"ours": ours, "loop": loop}, rounds)
    timing.print_overhead(
        f"{case}, {COUNT} orthogonal kernels", "best direct loop", *times.values(), 1.15
    )


def into_buffer(image):
    convolve = peers.cached_fft_convolver(image)
    return lambda stamp, out: np.copyto(out, convolve(stamp))


stamps, image = (
    cc.GridKernels(orthogonal(peers.STAMP_PIXELS, peers.STAMP_PIXELS)),
    peers.sky_patch(),
)
compare("flat", stamps, image, into_buffer, np.ones((16, *image.shape), np.float32), 11)
windows, maps = (
    cc.SphereKernels(orthogonal(peers.LMAX + 1)),
    np.ones((4, 12 * peers.NSIDE**2), np.float32),
)
compare("sphere", windows, peers.sky_alm(), peers.ducc_smoother, maps, 3, nside=peers.NSIDE)
