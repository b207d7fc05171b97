"""These tests choose their own way of running, whatever the suite's is."""

import logging
from collections import OrderedDict

import pytest

from jaxnt._runtime import cache, host, modes, programs


def _in_way(way):
    # Through the environment, so that other threads and processes have it too.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXNT_EXECUTION", way)
        yield


@pytest.fixture
def compiled():
    yield from _in_way("compiled")


@pytest.fixture
def auto():
    yield from _in_way("auto")


@pytest.fixture
def restart(monkeypatch):
    """A function that forgets what a new process would not know."""

    def forget():
        monkeypatch.setattr(cache, "_programs", OrderedDict())
        modes.threshold_for.cache_clear()
        host._kept.cache_clear()

    forget()
    yield forget
    forget()


@pytest.fixture
def made(monkeypatch, restart):
    """The job of each chunk's program that is compiled."""
    jobs, make = [], programs._make

    def record(build, threaded, job, *rest):
        jobs.extend([job] if build is programs._chunk else [])
        return make(build, threaded, job, *rest)

    monkeypatch.setattr(programs, "_make", record)
    return jobs


@pytest.fixture
def log(caplog):
    """A function that gives what the logger has said since it was last called."""
    caplog.set_level(logging.INFO, "jaxnt")

    def said():
        messages = [record.getMessage() for record in caplog.records if record.name == "jaxnt"]
        caplog.clear()
        return messages

    return said
