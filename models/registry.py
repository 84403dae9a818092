"""The model kinds, by the name that `kind` takes in a configuration."""

from models.core.settings import ModelSettings
from models.kinds.communities.settings import CommunitiesSettings
from models.kinds.conversion.settings import ConversionSettings
from models.kinds.counts.settings import CountsSettings
from models.kinds.hawkes.settings import HawkesSettings
from models.kinds.pairs.settings import PairsSettings
from models.kinds.topics.settings import TopicsSettings

KINDS: dict[str, type[ModelSettings]] = {
    "hawkes": HawkesSettings,
    "conversion": ConversionSettings,
    "communities": CommunitiesSettings,
    "pairs": PairsSettings,
    "topics": TopicsSettings,
    "counts": CountsSettings,
}
