import os
import subprocess

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def allow_nested_mpiexec():
    """Open MPI adds variables behind Python's back when it starts, and mpiexec refuses to run under them."""
    for entry in subprocess.check_output(["env", "-0"], text=True).split("\0"):
        name = entry.partition("=")[0]
        if name.startswith(("OMPI_", "PMIX_", "ORTE_", "PRTE_")) and name not in os.environ:
            os.unsetenv(name)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
