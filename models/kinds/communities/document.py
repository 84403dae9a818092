from models.core.document import Part
from models.kinds.hawkes.document import HawkesPrediction


class GroupMember(Part):
    member: str
    influence: float
    """The posts that one of its posts sets off through the group."""


class Group(Part):
    group: int
    size: int
    members: list[GroupMember]
    """The most influential first."""


class CommunitiesPrediction(HawkesPrediction):
    groups: list[Group] | None = None
    """Only for the whole feed."""
