from typing import Literal

from models.core.document import Part, Prediction, Volumes


class Topic(Part):
    topic: str
    words: list[str] | None = None
    """Its top words, if it was learned from text."""


class NextTopic(Topic):
    probability: float


class TopicShare(Topic):
    share: float


class TopicVolume(Topic):
    events: dict[str, dict[Literal["mean"], float]]
    """By horizon: its part of the whole feed's mean."""


class Trend(Topic):
    burst: float
    """Standard deviations above its usual share of the posts."""


class Influencer(Part):
    author: str
    influence: float
    """The posts that one of the author's sets off."""


class TopicsPrediction(Prediction):
    next: list[NextTopic]
    """The likeliest first."""
    events: Volumes
    latest: list[TopicShare] | None = None
    """The mix of the author's last post. Only with `text`, and not for the whole feed."""
    topics: list[TopicVolume] | None = None
    """This and the next two are only for the whole feed."""
    trending: list[Trend] | None = None
    influencers: list[Influencer] | None = None
