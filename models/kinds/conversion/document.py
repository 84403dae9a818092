from models.core.document import Part, Prediction, Volumes


class Interval(Part):
    """The true value lies in it nine times in ten."""

    low: float
    high: float


class ConversionPrediction(Prediction):
    clicks: Volumes
    conversions: Volumes
    clicks_seen: int
    conversions_seen: int
    refunds_seen: int
    pending: float
    """Conversions still to come from past clicks, or still to be reported."""
    pending_interval: Interval
    net_pending: float
    """Without those that will be refunded."""
    rate: float
    """Eventual conversions per click, for a click that comes now."""
    rate_interval: Interval
    net_rate: float
    rate_observed: float
    value: Volumes | None = None
    """Sums of the conversions' values less refunds, if values are mapped."""
    pending_value: float | None = None
    gross_value: Volumes | None = None
    """The same two before refunds."""
    gross_pending_value: float | None = None
