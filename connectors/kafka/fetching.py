"""Makes aiokafka hand over whole batches of records.

It wraps each record in an object of its own, through four Python calls, and that is most of what a
plain consumer costs. Here a batch passes for one record. All that decides which batches count,
such as checksums, aborted transactions and control records, is still aiokafka's.
"""

from collections.abc import Iterator
from typing import Any

from aiokafka.consumer import fetcher

WHOLE_BATCHES = object()
"""Pass this as a consumer's `value_deserializer` to get lists of raw records as its records."""


class _Batch:
    """Wraps a batch so that aiokafka sees it as holding one record: the batch itself."""

    def __init__(self, batch: Any) -> None:
        self._batch, self.offset = batch, batch.next_offset - 1
        self.validate_crc, self.next_offset = batch.validate_crc, batch.next_offset
        self.producer_id, self.is_control_batch = batch.producer_id, batch.is_control_batch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def __iter__(self) -> Iterator["_Batch"]:
        return iter([self])

    def __next__(self) -> Any:
        """Return the marker of a control batch, which aiokafka reads this way."""
        return next(self._batch)

    def records(self, start: int) -> list[Any]:
        records = list(self._batch)
        if records and records[0].offset < start:
            return [record for record in records if record.offset >= start]
        return records


class _Batches:
    def __init__(self, records: Any) -> None:
        self._records, self.has_next = records, records.has_next

    def next_batch(self) -> _Batch:
        return _Batch(self._records.next_batch())


class _PartitionRecords(fetcher.PartitionRecords):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self._value_deserializer is WHOLE_BATCHES:
            self._records: Any = _Batches(self._records)

    def _consumer_record(self, partition: Any, record: Any) -> Any:
        if isinstance(record, _Batch):
            return record.records(self.next_fetch_offset)
        return super()._consumer_record(partition, record)


fetcher.PartitionRecords = _PartitionRecords
