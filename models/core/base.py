"""What most kinds do alike."""

from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

from models.core.contract import Predictions
from models.core.events import Histories
from models.numerics.arrays import Ints

_Settings = TypeVar("_Settings")
_Parameters = TypeVar("_Parameters")


@dataclass(frozen=True)
class Base(Generic[_Settings, _Parameters]):
    settings: _Settings
    parameters: _Parameters

    def with_parameters(self, parameters: _Parameters) -> Self:
        return replace(self, parameters=parameters)

    def finish(self, histories: Histories, *, thorough: bool = False) -> Self:
        return self

    def observed(self, seen: Ints) -> Predictions:
        return {"events_seen": seen[:, 0]}
