"""From a source's records to the columns that each of its readers wants."""

from collections.abc import Iterable

import numpy as np

from connectors.columns import Column, read_numbers, read_text
from connectors.decoder import JsonDecoder
from connectors.errors import BadValueError
from connectors.records import Records
from connectors.times import TimeField
from models.arrays import Array
from models.settings import Input

REQUIRED = ("key", "type")


class Mapper:
    def __init__(self, time: TimeField, inputs: Iterable[Input]) -> None:
        self.time = time
        paths = [path for wanted in inputs for path in wanted.columns().values()]
        self.decoder = JsonDecoder([time.path, *paths])


class Mapped:
    """One batch. It is decoded once, and each field is read once, however many models want it."""

    def __init__(self, mapper: Mapper, records: Records, now: float) -> None:
        self._offsets = records.offsets
        self._decoded = mapper.decoder.decode(records.values)
        self._time = mapper.time.read(self._decoded.field(mapper.time.path), now)
        self._columns: dict[tuple[str, bool, bool], Column] = {}

    @property
    def readable_times(self) -> Array:
        return self._time.values[~np.isnan(self._time.values)]

    def columns(self, wanted: Input) -> tuple[dict[str, Array], dict[int, BadValueError]]:
        """A row for every record, and the first problem of each row that has one."""
        columns = {name: self._column(name, path) for name, path in wanted.columns().items()}
        problems: dict[int, BadValueError] = {}
        for column in (*reversed(columns.values()), self._time):
            problems |= column.problems
        values = {name: column.values for name, column in columns.items()}
        values |= {"time": self._time.values, "offset": self._offsets}
        return values, problems | self._decoded.problems

    def _column(self, name: str, path: str) -> Column:
        _, numeric, required = form = path, name == "value", name in REQUIRED
        if form not in self._columns:
            values = self._decoded.field(path)
            read = (
                read_numbers(values, path)
                if numeric
                else read_text(values, path, required=required)
            )
            self._columns[form] = read
        return self._columns[form]
