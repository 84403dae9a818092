"""Commands other than `run` and `demo`, one to a file."""
