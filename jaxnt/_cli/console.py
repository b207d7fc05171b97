"""What the command tells its caller: exit codes, results and complaints."""

import enum
import os
import sys


class Exit(enum.IntEnum):
    """The largest that applies is returned. The last two are a shell's codes for those signals."""

    SOLVED = 0
    NOT_SOLVED = 1
    BAD_INPUT = 2  # as `argparse` has it
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def complain(message: str) -> None:
    print(f"jaxnt: {message}", file=sys.stderr)


def discard_output() -> None:
    """After a failed write, keep later ones from failing too, including Python's last flush."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
