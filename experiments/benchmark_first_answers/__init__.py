"""How long a new process with no cache waits for its first answer."""
