"""The daemon: a worker that reads, commits and publishes, and the tasks that run beside it."""
