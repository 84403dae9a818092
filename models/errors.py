class ExplosionError(ValueError):
    """A simulation would not fit in memory."""


class NothingToLearnError(ValueError):
    """The window lacks the events that a fit needs."""
