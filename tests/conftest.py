import os
import pathlib

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    """JAX as it comes, without 64-bit types."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("JZOT_REFERENCE_DATA"):
        pytest.skip("JZOT_REFERENCE_DATA does not name a folder of reference data")
    return pathlib.Path(os.environ["JZOT_REFERENCE_DATA"])


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each program maps hundreds of pages of code, and a process may only map so many."""
    yield
    jax.clear_caches()
