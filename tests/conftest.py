import gc
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from benchmarks import timing

jax.config.update("jax_num_cpu_devices", 4)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers share one GPU.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # And the cores, on which its threads spin.

# Most of a test is compiling, and half of that is LLVM's optimiser.
_QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow and the heavy tests")
    parser.addoption("--all", action="store_true", help="those, and the exhaustive ones")
    parser.addoption("--optimise", action="store_true", help="compile as a user's program does")


def pytest_configure(config):
    """Through the environment too, so that workers and examples compile in the same way."""
    if not config.getoption("--optimise") and _QUICK not in os.environ.get("XLA_FLAGS", ""):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_QUICK}"
    shared = {
        "jax_compilation_cache_dir": str(config.rootpath / ".jax_cache"),
        "jax_persistent_cache_min_compile_time_secs": 0.05,
    }
    for name, value in shared.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


def _is_marked(item, name):
    """A mark with `unless=PATTERN` spares the cases whose ids match."""
    case = item.callspec.id if hasattr(item, "callspec") else ""
    spared = (mark.kwargs.get("unless") for mark in item.iter_markers(name))
    return any(not (pattern and re.search(pattern, case)) for pattern in spared)


def pytest_collection_modifyitems(config, items):
    unwanted = ["exhaustive"] + ["slow", "heavy"] * (not config.getoption("--slow"))
    if not config.getoption("--all"):
        left_out = {item for item in items if any(_is_marked(item, x) for x in unwanted)}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    """Tracing makes many small objects, and Python would keep searching them all for cycles."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)


def pytest_runtest_setup(item):
    """A library that uses JAX's private names can break with any release. On 0.10 it must work."""
    if jax.__version_info__ >= (0, 11):
        for mark in item.iter_markers("needs"):
            pytest.importorskip(*mark.args, exc_type=ImportError)


@pytest.fixture(autouse=True)
def _x64(request):
    """Off, as users have it, unless the test is marked `x64` or its `dtype` is float64."""
    case = request.node.callspec.params if hasattr(request.node, "callspec") else {}
    wanted = _is_marked(request.node, "x64") or case.get("dtype") is np.float64
    jax.config.update("jax_enable_x64", wanted)  # Not a `with`, which other threads would not see.
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def eps(dtype):
    return float(np.finfo(dtype).eps)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    if "JAXROT_DATA" not in os.environ:
        pytest.skip("JAXROT_DATA does not name the folder of public data")
    return Path(os.environ["JAXROT_DATA"])


def pytest_runtest_teardown(item, nextitem):
    """Drop compiled code now and then, or a worker runs out of memory mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture
def compilations():
    with timing.compilations() as events:
        yield events
