from models.core.document import Prediction, Volumes


class ConversionPrediction(Prediction):
    clicks: Volumes
    conversions: Volumes
    clicks_seen: int
    conversions_seen: int
    pending: float
    """Conversions still to come from past clicks."""
    rate: float
    """Eventual conversions per click."""
    rate_observed: float
    value: Volumes | None = None
    """Sums of the conversions' values, if those are mapped."""
    pending_value: float | None = None
