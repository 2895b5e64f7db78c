import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy is imported

import signal
from contextlib import suppress
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from offgrid_cli.cli import main
from offgrid_cli.runner import backends
from tests.support import InlineWorkers

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def offgrid(here):
    """The command, in this process and an empty folder. A traceback fails the test."""

    def invoke(*words, status=0):
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert status is None or result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture
def inline(monkeypatch):
    """Spares the second that workers take to start, where they are not what is tested."""
    monkeypatch.setattr(backends, "LocalWorkers", InlineWorkers)


@pytest.fixture
def processes():
    """Whatever a test starts is gone afterwards, even if it fails."""
    started = []
    yield started
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.fixture
def recordings():
    if "OFFGRID_RECORDINGS" not in os.environ:
        pytest.skip("set OFFGRID_RECORDINGS to the folder of real recordings")
    return Path(os.environ["OFFGRID_RECORDINGS"])
