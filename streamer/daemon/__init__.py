"""The daemon: a worker, what it owns, and all that runs beside it."""
