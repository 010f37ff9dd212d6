import gc
import signal
import sys

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from temloop.cli import YOUNG_OBJECTS, main
from temloop.decoder.warm_up import warm_up

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
# It would also draw the constants of whichever modules are loaded, which no seed fixes.
providers._get_local_constants = providers.Constants

# A background job ignores Ctrl-C, and so would the commands that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)
# As `main` sets it, but before the decoder compiles.
gc.set_threshold(YOUNG_OBJECTS)


@pytest.hookimpl(tryfirst=True)
def pytest_collection(session):
    """xdist's controller compiles the decoder while its workers collect, so that each of them need not."""
    if session.config.pluginmanager.has_plugin("dsession"):
        warm_up(waveform=False)


def pytest_sessionfinish():
    """pytest and Python would each search all of Numba's objects for garbage, several times."""
    gc.freeze()


@pytest.fixture
def temloop(capsys, monkeypatch):
    """Runs a command in this process, and gives its exit code, output and messages."""
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)  # which `main` replaces

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return ending.value.code, *capsys.readouterr()

    return run
