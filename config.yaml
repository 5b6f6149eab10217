# The two experiments of Elsner & Wandelt 2014. Every key is described in docs/config.md.
runs:
  # Smooth stand-ins for the measured 2013 windows. They compress better than those do.
  planck217:
    kernels: {model: planck217}
    data: {simulate: {seed: 0}, nside: 2048, lmax: 4000, precision: float64}
    basis: {method: svd, modes: 3, metric: peak}
    reconstruct: {detectors: all}

  keck:
    kernels: {model: keck, count: 2480, seed: 0, stamp_pixels: 65}
    data: {simulate: {seed: 0, lmin: 50}, pixels: 1024, pixel_arcmin: 2.4, boundary: wrap}
    basis: {method: svd, modes: 8, metric: peak}
    reconstruct: {detectors: worst}
