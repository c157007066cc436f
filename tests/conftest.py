import os
from importlib import metadata
from pathlib import Path

import pytest
from hypothesis import settings

# Each worker has a core of its own, on which BLAS's idle threads would spin.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# With this, XLA reads its flags again for every program.
_FLAGS = os.environ["XLA_FLAGS"] = f"--xla_flags_reset=true {os.environ.get('XLA_FLAGS', '')}"

settings.register_profile("boldjax", derandomize=True, deadline=None, database=None)
settings.load_profile("boldjax")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests are so small that compiling is all their cost, so they go without optimisation.

    Those marked ``long_chains`` get a little, and those on real data compile as a user's fit does.
    """
    is_real = "data" in item.fixturenames
    level = 3 if is_real else 1 if item.get_closest_marker("long_chains") else 0
    flags = [_FLAGS, f"--xla_backend_optimization_level={level}"]
    if metadata.version("jaxlib").startswith("0.10."):
        flags.append(f"--xla_cpu_use_fusion_emitters={str(is_real).lower()}")
    os.environ["XLA_FLAGS"] = " ".join(flags)


@pytest.fixture(scope="session")
def data():
    """The folder of real public data sets, described in docs/development.md."""
    folder = os.environ.get("BOLDJAX_DATA")
    if not folder:
        pytest.skip("real data: set BOLDJAX_DATA to the folder that holds them")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def _private_compilation_cache(tmp_path_factory):
    """Commands that the tests start share one cache, and leave the user's alone."""
    with pytest.MonkeyPatch.context() as patch:
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            import jax  # noqa: F401  (first, so that this process does not pick the folder up)

            patch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("compiled")))
        yield
