"""When parameters move, and how the next ones are worked out. It does no I/O."""
