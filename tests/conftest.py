import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

jax.config.update("jax_num_cpu_devices", 4)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers share one GPU.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # And the cores, on which its threads spin.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")  # Likewise.
os.environ.setdefault("PYTHONWARNINGS", "error::UserWarning,error::RuntimeWarning")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60)
settings.load_profile("seeded")


def configure(name, value):
    """Through the environment too, for the processes that a test starts."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow tests")
    parser.addoption("--optimise", action="store_true", help="treat every test as `optimised`")


def pytest_configure(config):
    configure("jax_compilation_cache_dir", str(config.rootpath / ".jax_cache"))
    configure("jax_persistent_cache_min_compile_time_secs", 0.05)


def is_optimised(item):
    return item.config.getoption("--optimise") or bool(item.get_closest_marker("optimised"))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
        items[:] = [x for x in items if not x.get_closest_marker("slow")]
    items.sort(key=is_optimised)  # Because each switch drops all that is compiled.


def pytest_collection_finish():
    """Tracing makes many small objects, and Python would keep searching them all for cycles."""
    gc.freeze()
    gc.set_threshold(200_000, 20, 100)


def pytest_runtest_setup(item):
    # A library that uses JAX's private names can break with any release. On 0.10 it must work.
    if jax.__version_info__ >= (0, 11):
        for mark in item.iter_markers("needs"):
            pytest.importorskip(*mark.args, exc_type=ImportError)
    # Most of a test is compiling, and LLVM's optimiser adds half to that.
    if jax.config.read("jax_disable_most_optimizations") == is_optimised(item):
        configure("jax_disable_most_optimizations", not is_optimised(item))
        jax.clear_caches()  # Those in memory do not tell the two kinds apart.


def pytest_runtest_makereport(call):
    """Drop compiled code now and then. It slows the allocator, and would use up the mappings."""
    maps = Path("/proc/self/maps")
    if call.duration > 0.5 and maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _x64(request):
    """Off, as users have it, unless the test is marked `x64` or its `dtype` is float64."""
    case = request.node.callspec.params if hasattr(request.node, "callspec") else {}
    wanted = bool(request.node.get_closest_marker("x64")) or case.get("dtype") is np.float64
    jax.config.update("jax_enable_x64", wanted)  # Not a `with`, which other threads would not see.
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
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


@pytest.fixture
def compilations():
    """A list that grows whenever JAX compiles a program, or loads one from its cache on disk."""
    events = []

    def record(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)
