class ExplosionError(ValueError):
    """A simulation would not fit in memory."""
