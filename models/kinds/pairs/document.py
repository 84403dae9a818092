from models.core.document import Part, Prediction, Volumes


class NextReceiver(Part):
    receiver: str
    probability: float


class PairsPrediction(Prediction):
    events: Volumes
    """Messages sent."""
    group: int | None = None
    """The member's block. Null until a refit has seen the member, and not for the whole feed."""
    next: list[NextReceiver] | None = None
    """The likeliest first. Not for the whole feed."""
