import os

from hypothesis import settings

from tests.support.environment import keep_bytecode

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
keep_bytecode()

pytest_plugins = ["tests.support.fixtures"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a server."""
    return min(os.cpu_count() or 1, 8) + 1
