import gc
import os
import pathlib

import jax
import matplotlib
import pytest

# Most of the time goes to compiling. Set XLA_FLAGS, even to nothing, to test the machine code that users get.
QUICK_TO_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
QUICK_TO_COMPILE += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false"
elif jax.__version_info__ >= (0, 12, 2):
    QUICK_TO_COMPILE += (
        " --xla_backend_extra_options=xla_cpu_disable_tiled_emitter=true,xla_cpu_use_multi_output_fusion=true"
    )
os.environ.setdefault("XLA_FLAGS", QUICK_TO_COMPILE)
# Some tests run their own file as a script, which must find the helpers.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.path.dirname(__file__), os.environ.get("PYTHONPATH")]))

pytest_plugins = "budgets", "pytester"

gc.set_threshold(100_000)  # tracing makes millions of objects, and few cycles
matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """Share compiled programs among modules, workers, the processes that they start, and runs."""
    if hasattr(config, "cache"):
        for name, value in (
            ("jax_compilation_cache_dir", str(config.cache.mkdir("jax"))),
            ("jax_persistent_cache_min_compile_time_secs", 0),
        ):
            jax.config.update(name, value)
            os.environ[name.upper()] = str(value)


@pytest.fixture
def float32():
    """JAX as it comes, without 64-bit types."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def plain_sweeps(monkeypatch):
    """No problem is large enough to take a sample of its pairs."""
    monkeypatch.setattr("jzot._multiscale.eligibility.FEWEST_PAIRS", float("inf"))


@pytest.fixture
def frozen_heap():
    """The checker of leaks searches the heap after every trace. What is older than a test holds none of its tracers."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("JZOT_REFERENCE_DATA"):
        pytest.skip("JZOT_REFERENCE_DATA does not name a folder of reference data")
    return pathlib.Path(os.environ["JZOT_REFERENCE_DATA"])


@pytest.fixture(autouse=True)
def _forget_eager_calls():
    """Which program an eager call takes depends on the calls before it, and a test's must not."""
    from jzot._solver import eager

    eager._seen.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each program maps hundreds of pages of code, and Linux lets a process have 65,530 maps."""
    yield
    maps = pathlib.Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
