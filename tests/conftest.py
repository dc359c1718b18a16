import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Compiling is most of the tests' time, and the older code generator halves it. An XLA without the flag would abort.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _cache_outside_home(tmp_path_factory):
    os.environ["MPLBACKEND"] = "agg"
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def x64():
    """For small problems, on which optimising the compiled code would take longer than running it."""
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.enable_x64(True):
        yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("MSMCANPROG_REFERENCE_DATA")
    if not folder:
        pytest.skip("MSMCANPROG_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def cases(reference):
    """The inputs that once went wrong, which lie beside the reference data."""
    folder = reference.parent / "cases" / "results"
    if not folder.is_dir():
        pytest.skip("there is no folder of cases beside the reference data")
    return folder
