"""Running a function in a forked child."""

import multiprocessing
import traceback
import warnings

import pytest

needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork here"
)


def in_child(function):
    """What it returns or raises there."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(False)

    def run():
        try:
            sender.send(function())
        except Exception as error:
            traceback.print_exc()
            sender.send(error)

    child = context.Process(target=run)
    with warnings.catch_warnings(action="ignore"):
        child.start()
    try:
        assert receiver.poll(120), "the child hangs"
        found = receiver.recv()
    finally:
        child.kill()
        child.join()
    if isinstance(found, Exception):
        raise found
    return found
