"""The synchronous core that turns records into state. It has no I/O, and is told the time."""
