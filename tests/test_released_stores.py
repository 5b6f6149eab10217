"""Stores that earlier releases wrote. Never write these again: add a folder for a new format."""

from pathlib import Path

import numpy as np
import pytest

import compconv as cc
from compconv.store.folder import FORMAT_VERSION

STORES = Path(__file__).parent / "stores"
POINTING = [[0.3, 1.0, 0.2], [2.0, 5.0, 4.0]]


def test_the_current_format_has_its_fixtures():
    assert (STORES / f"format_{FORMAT_VERSION}").is_dir()


@pytest.mark.parametrize("store", sorted(STORES.glob("format_*/*/")), ids=lambda path: path.name)
def test_a_released_store_opens_whole(store):
    """Beside each store lie its brute-force outputs and its errors."""
    result, expected = cc.open(store), np.load(store.with_suffix(".npz"))
    assert result.names == expected["names"].tolist()
    np.testing.assert_array_equal(result.errors, expected["errors"])
    for name, direct in zip(result.names, expected["outputs"], strict=True):
        output = result.sample(name, POINTING) if store.name == "scan" else result[name]
        np.testing.assert_allclose(output, direct, atol=1e-3 * np.nanmax(np.abs(direct)))
