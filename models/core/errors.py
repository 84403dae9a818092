class ExplosionError(ValueError):
    """A simulation would not fit in memory."""


class NothingToLearnError(ValueError):
    """The window lacks the events that a fit needs."""

    def __init__(self, lacking: str = "the window holds no events to learn from") -> None:
        super().__init__(lacking)
