"""From a source's records to the columns that each of its readers wants."""

import numpy as np

from connectors.columns import Column, read_numbers, read_text
from connectors.decoder import JsonDecoder
from connectors.errors import BadValueError
from connectors.records import Records
from models.arrays import Array
from models.settings import Input
from streamer.config import Config

REQUIRED = ("key", "type")


class Mapper:
    def __init__(self, config: Config, source: str) -> None:
        self.time, event_id = config.time_field(source), config.sources[source].event_id
        self.common = {"event_id": event_id} if event_id else {}
        paths = [path for *_, wanted in config.inputs(source) for path in wanted.columns().values()]
        self.decoder = JsonDecoder([self.time.path, *paths, *self.common.values()])


class Mapped:
    """One batch. It is decoded once, and each field is read once, however many models want it."""

    def __init__(self, mapper: Mapper, records: Records, now: float) -> None:
        self._offsets, self._common = records.offsets, mapper.common
        self._decoded = mapper.decoder.decode(records.values)
        self._time = mapper.time.read(self._decoded.field(mapper.time.path), now)
        self._columns: dict[tuple[str, bool, bool], Column] = {}

    @property
    def readable_times(self) -> Array:
        return self._time.values[~np.isnan(self._time.values)]

    def columns(self, wanted: Input) -> tuple[dict[str, Array], dict[int, BadValueError]]:
        """A row for every record, and the first problem of each row that has one."""
        paths = wanted.columns() | self._common
        columns = {name: self._column(name, path) for name, path in paths.items()}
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
