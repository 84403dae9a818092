"""One shard of every model, driven by batches of records and a clock."""

from collections import deque
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from connectors.errors import BadValueError
from connectors.records import Partition, Records
from state.shard import Shard
from streamer.config.pipeline import Config
from streamer.engine.buffer import ReorderBuffer
from streamer.engine.mapping import Mapped, Mapper
from streamer.engine.ordering import PartitionWatermark
from streamer.engine.tally import Tally

_AHEAD_EVENTS = 30_000


class Engine:
    """Call `offer` with what was read, then `advance`. To commit, call `checkpoint` first."""

    def __init__(self, config: Config, shards: Mapping[str, Shard]) -> None:
        self.shards = shards
        self.partitions: set[Partition] = set()
        self._config = config
        self._intakes = {name: ReorderBuffer(name, shard, config) for name, shard in shards.items()}
        self._mappers = {source: Mapper(config, source) for source in config.used_sources}
        self._readers = {source: list(config.inputs(source)) for source in self._mappers}
        self._frontiers: dict[tuple[str, Partition], PartitionWatermark] = {}
        self._tally = Tally(deque(maxlen=config.dead_letters.keep))

    @property
    def recalling(self) -> bool:
        return any(shard.recalling for shard in self.shards.values())

    def open(self, partitions: Iterable[Partition]) -> None:
        for partition in set(partitions) - self.partitions:
            self.partitions.add(partition)
            for source in self._sources_of(partition):
                frontier = self._frontiers[source, partition] = PartitionWatermark()
                for model, wanted in self._readers[source]:
                    self._intakes[model].open((wanted.label, partition), frontier)

    def resume_offsets(self, partition: Partition) -> list[int | None]:
        """Where each of the partition's readers would go on after a restart."""
        return [
            queue.offsets.resume_at
            for intake in self._intakes.values()
            for (_, its_partition), queue in intake.queues.items()
            if its_partition == partition
        ]

    def shards_reading(self, partition: Partition) -> list[Shard]:
        return [i.shard for i in self._intakes.values() if any(p == partition for _, p in i.queues)]

    def offer(self, records: Records, now: float) -> None:
        for source in self._sources_of(records.partition):
            mapped = Mapped(self._mappers[source], records, now)
            self._frontiers[source, records.partition].note(mapped.readable_times)
            new, takers = np.zeros(len(mapped.record), bool), {}
            refusals: dict[int, dict[str, BadValueError]] = {}
            for model, wanted in self._readers[source]:
                intake, offer = self._intakes[model], mapped.offer(wanted)
                fresh, takers[model, wanted.label], refused = intake.accept(
                    wanted, records.partition, offer, records.end
                )
                intake.offered_at, new = now, new | fresh
                for row, problem in refused.items():
                    refusals.setdefault(row, {})[model] = problem
            taken = np.any(list(takers.values()), axis=0)
            new[list(refusals)] = False
            self._tally.taken[source] += int(taken.sum())
            self._tally.skipped[source] += int((new & ~taken).sum())
            for row, by_model in sorted(refusals.items()):
                problem = next(iter(by_model.values()))
                self._tally.rejected[source, problem.reason] += 1
                counted = [taker for taker in takers if taker[0] in by_model and takers[taker][row]]
                self._tally.letters.append(mapped.letter(row, problem, [*by_model], counted))

    def advance(self, unread: Collection[Partition], now: float, *, final: bool = False) -> None:
        """Let in the events whose turn has come. `unread` partitions have more records to give."""
        for intake in self._intakes.values():
            intake.shard.recall()
            intake.release(unread, now, self._tally, final=final)

    def follow_clock(self, unread: Collection[Partition], now: float) -> None:
        """Move models that are caught up on a live feed to the present."""
        for intake in self._intakes.values():
            if intake.shard.head.live and not any(p in unread for _, p in intake.queues):
                intake.shard.elapse(now)

    def ahead(self, unread: Collection[Partition]) -> set[Partition]:
        """Partitions that are far enough ahead of the others not to be read for now."""
        behind = [(frontier.time, p) for (_, p), frontier in self._frontiers.items() if p in unread]
        if not behind:
            return set()
        queues = [lane for intake in self._intakes.values() for lane in intake.queues.items()]
        return {p for (_, p), queue in queues if len(queue) > _AHEAD_EVENTS} - {min(behind)[1]}

    def checkpoint(self) -> Tally:
        """Make the shards ready to be committed, and hand over what happened since last time."""
        for intake in self._intakes.values():
            intake.note_offsets()
            intake.shard.journal.seal(intake.shard.version.forecaster)
            if not intake.shard.head.fit:
                intake.shard.settle()
        tally, self._tally = self._tally, Tally(deque(maxlen=self._tally.letters.maxlen))
        return tally

    def _sources_of(self, partition: Partition) -> list[str]:
        return self._config.sources_of(partition.stream)
