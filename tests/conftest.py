import collections
import gc
import os
import subprocess
import sys
import zlib
from multiprocessing.process import BaseProcess

import pytest
import torch

from tests.support import deprecations, overhead

deprecations.install()
overhead.skip_profiler_labels()

# The tensors here are tiny, and the cores are better spent on pytest's workers and on the ranks.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start

# They train for long, run scripts, or import frameworks that take seconds to load.
NEVER_QUICK = (
    "recipes",
    "benchmarks",
    "test_frameworks.py",
    "test_trainer.py",
    "test_docs.py",
    "test_lightning_launcher.py",
)


@pytest.fixture(scope="session", autouse=True)
def private_state(tmp_path_factory):
    """An open network on loopback keeps a secret there."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="module", autouse=True)
def small_heap():
    """An optimizer's first step searches the heap for its model. This hides all that pytest has loaded."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def one_thread():
    """A library that shares torch's OpenMP may have changed the number in an earlier test."""
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--quick",
        action="store_true",
        help="run the tests marked quick, and one case of each other test that starts no process",
    )


def pytest_configure(config):
    if config.getoption("markexpr") == "not alone":  # the others depend on timing
        overhead.take_longer_turns()


def pytest_ignore_collect(collection_path, config):
    return (config.getoption("quick") and collection_path.name in NEVER_QUICK) or None


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    cases = collections.defaultdict(list)
    for item in items:
        # Drift shows only after many thousands of steps.
        if not item.get_closest_marker("alone") and "does_not_drift" not in item.name:
            cases[item.nodeid.partition("[")[0]].append(item)
    # Chosen by the test's name, so that the tests of one table do not all take its first row.
    chosen = {each[zlib.crc32(name.encode()) % len(each)] for name, each in cases.items()}
    chosen.update(item for item in items if item.get_closest_marker("quick"))
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Starting Python again takes seconds. Skipping a test as it tries spares a list of those that do."""
    popen = subprocess.Popen.__init__

    def skip(*_):
        pytest.skip("under --quick, only the tests marked quick start processes")

    def popen_unless_python(self, args, *more, **options):
        return skip() if sys.executable in str(args) else popen(self, args, *more, **options)

    with pytest.MonkeyPatch.context() as patch:
        if item.config.getoption("quick") and not item.get_closest_marker("quick"):
            patch.setattr(BaseProcess, "start", skip)
            patch.setattr(subprocess.Popen, "__init__", popen_unless_python)
        return (yield)
