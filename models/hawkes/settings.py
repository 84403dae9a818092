from typing import Literal

from pydantic import Field, field_validator

from models.hawkes.model import Hawkes
from models.settings import FieldPath, Input, ModelSettings, Section


class EventFields(Section):
    source: str
    key: FieldPath | None = None
    type: FieldPath | None = None


class HawkesSettings(ModelSettings):
    events: EventFields
    rank: Literal["auto", "full"] | int = "auto"
    top_types: int = Field(10, ge=1, le=1_000)

    @field_validator("rank", mode="before")
    @classmethod
    def _rank_is_known(cls, rank: object) -> object:
        if rank in ("auto", "full") or (str(rank).isdecimal() and 1 <= int(str(rank)) <= 256):
            return rank
        raise ValueError(f'{rank!r} is not a rank. Use "auto", "full" or a number from 1 to 256')

    @property
    def inputs(self) -> tuple[Input, ...]:
        return (Input("events", self.events.source, self.events.key, self.events.type),)

    def model(self) -> Hawkes:
        return Hawkes.blank(self, self.rank, self.top_types)
