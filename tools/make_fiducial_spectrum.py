"""Write the lensed LCDM spectrum that simulated skies use. Needs `pip install camb`."""

from pathlib import Path

import camb
import numpy as np

LMAX = 6200
TABLE = Path(__file__).parents[1] / "src/compconv/data/lensed_lcdm.txt"

# Planck 2018 best fit, TT,TE,EE+lowE+lensing (Planck Collaboration 2020, A&A 641, A6).
COSMOLOGY = {
    "H0": 67.32,
    "ombh2": 0.022383,
    "omch2": 0.12011,
    "tau": 0.0543,
    "mnu": 0.06,
    "As": 2.1005e-9,
    "ns": 0.96605,
}


def main() -> None:
    # Lensing moves power across multipoles, so the calculation runs well past the table's end.
    parameters = camb.set_params(**COSMOLOGY, lmax=LMAX + 2000, lens_potential_accuracy=4)
    spectra = camb.get_results(parameters).get_lensed_scalar_cls(LMAX, CMB_unit="muK")
    np.savetxt(
        TABLE,
        np.column_stack([np.arange(2, LMAX + 1), spectra[2:]]),
        fmt=["%d"] + 4 * ["%.5e"],
        header=f"Lensed LCDM D_l in uK^2, from CAMB {camb.__version__}: {COSMOLOGY}\nL TT EE BB TE",
    )


if __name__ == "__main__":
    main()
