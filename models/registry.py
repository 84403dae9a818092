"""The model kinds, by the name that `kind` takes in a configuration."""

from models.communities.settings import CommunitiesSettings
from models.conversion.settings import ConversionSettings
from models.counts.settings import CountsSettings
from models.hawkes.settings import HawkesSettings
from models.pairs.settings import PairsSettings
from models.settings import ModelSettings
from models.topics.settings import TopicsSettings

KINDS: dict[str, type[ModelSettings]] = {
    "hawkes": HawkesSettings,
    "conversion": ConversionSettings,
    "communities": CommunitiesSettings,
    "pairs": PairsSettings,
    "topics": TopicsSettings,
    "counts": CountsSettings,
}
