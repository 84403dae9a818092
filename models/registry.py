"""The model kinds, by the name that `kind` takes in a configuration."""

from models.conversion.settings import ConversionSettings
from models.hawkes.settings import HawkesSettings
from models.settings import ModelSettings

KINDS: dict[str, type[ModelSettings]] = {
    "hawkes": HawkesSettings,
    "conversion": ConversionSettings,
}
