"""Counting the problems that take the fallback, from what the logger says."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator


class Fallbacks(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.forward = self.backward = 0
        self.reasons: Counter[str] = Counter()
        self.remedies: Counter[str] = Counter()

    def emit(self, record: logging.LogRecord) -> None:
        facts = vars(record)
        self.forward += facts["problems"] if facts.get("job") == "solve" else 0
        self.backward += facts["problems"] if facts.get("job") == "derivative" else 0
        self.reasons.update(facts.get("reasons", {}))
        self.remedies.update(facts.get("remedies", {}))


@contextlib.contextmanager
def counting() -> Iterator[Fallbacks]:
    """Count on the CPU, under `jit` too. Wait for the results before leaving the block."""
    logger, counts = logging.getLogger("jaxnt"), Fallbacks()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(counts)
    try:
        yield counts
    finally:
        logger.removeHandler(counts)
        logger.setLevel(level)
