from typing import Self

from pydantic import Field, model_validator

from models.core.events import EventForm
from models.core.inputs import Conditions, FieldPath, Fields, Input, OneOrSeveral, listed
from models.core.settings import TIMESCALE_RATIO, ModelSettings, rate_grid
from models.durations import DAY, PositiveSeconds
from models.kinds.conversion.chains import ORDERS
from models.kinds.conversion.description import PRESENTATION
from models.kinds.conversion.document import ConversionPrediction
from models.kinds.conversion.model import Conversion
from models.numerics.arrays import Floats

MAX_FEATURES = 64


class ClickFields(Fields):
    key: FieldPath | None = None
    id: FieldPath | None = None
    features: tuple[FieldPath, ...] = Field((), max_length=MAX_FEATURES)


class ConversionFields(Fields):
    key: FieldPath | None = None
    click_id: FieldPath | None = None
    value: FieldPath | None = None
    refund: Conditions = Field({})


class ConversionSettings(ModelSettings):
    document = ConversionPrediction
    presentation = PRESENTATION
    divisible = "by shard"

    clicks: OneOrSeveral[ClickFields]
    conversions: OneOrSeveral[ConversionFields]
    window: PositiveSeconds = 30 * DAY
    attribution_window: PositiveSeconds | None = None
    max_clicks: int = Field(50_000_000, ge=1_000)

    @model_validator(mode="after")
    def _conversions_can_find_their_key(self) -> Self:
        clicks = self.inputs[0]
        for conversions in listed(self.conversions):
            if conversions.click_id and not clicks.id:
                raise ValueError("conversions.click_id is set, so clicks.id must be set too")
            if conversions.key and not clicks.key:
                raise ValueError("conversions.key is set, so clicks.key must be set too")
            if clicks.key and not (conversions.key or conversions.click_id):
                raise ValueError("clicks.key is set, so conversions needs a key or a click_id")
        return self

    @property
    def event_form(self) -> EventForm:
        return EventForm(links=True, features=len(self.features))

    @property
    def link_limits(self) -> tuple[float, int]:
        return self.attribution_window or self.window, self.max_clicks

    @property
    def delay_rates(self) -> Floats:
        """The slowest Erlang delay has four stages, so its mean is at least the longest delay."""
        return rate_grid(1.0, max(self.longest_delay_s / ORDERS, TIMESCALE_RATIO), TIMESCALE_RATIO)

    @property
    def mappings(self) -> tuple[Input, ...]:
        clicks = Input.each_of("clicks", 0, self.clicks)
        return *clicks, *Input.each_of("conversions", 1, self.conversions, link="click_id")

    def model(self) -> Conversion:
        return Conversion.blank(self)
