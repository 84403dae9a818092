from models.core.document import Part, Prediction, Volumes


class NextType(Part):
    type: str
    probability: float


class HawkesPrediction(Prediction):
    next: list[NextType]
    """The likeliest first."""
    events: Volumes
