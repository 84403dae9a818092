"""Keeps one shard's members and ties up to date, and makes predictions from them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from models.core.contract import EventScores, Names, Placing, Predictions, Ranking, RawForecast
from models.core.events import NO_KEY, Batch, Events
from models.core.statistics import Statistics, Sums
from models.kinds.pairs.messages import BASELINE, causes
from models.kinds.pairs.receivers import Receivers
from models.kinds.pairs.ties import Ties
from models.numerics.arrays import Bools, Floats, Ints, floats, ints, sum_rows
from models.numerics.tables import Tables
from models.process.totals import Totals

if TYPE_CHECKING:
    from models.kinds.pairs.model import Pairs

_ALL = np.zeros(1, np.int64)


class PairsTracker:
    def __init__(self, tables: Tables, names: Names, model: "Pairs") -> None:
        self._names, rates = names, model.parameters.rates
        self._ties = Ties(tables, rates, model.settings.key_ttl)
        self._totals = Totals(tables, rates)
        self._receivers: Receivers | None = None
        self._newest = -np.inf
        self.adopt(model)

    def adopt(self, model: "Pairs") -> bool:
        self._model, self._receivers = model, None
        return False

    def advance(self, batch: Batch, statistics: Statistics | None) -> None:
        if batch.peer is None or not len(batch.slot):
            return
        p, times = self._model.parameters, floats(batch.events["time"])
        self._receivers, self._newest = None, max(self._newest, times[-1])
        learning = bool(statistics and p.founding)
        found = self._ties.add(batch.slot, batch.peer, times, read=learning)
        self._ties.sweep_if_due(times[-1])
        exposure = self._totals.add(_ALL, 0 * batch.slot, times)
        if statistics:
            statistics.add_totals(exposure=exposure[0])
        if statistics and learning:
            senders, receivers = p.rows(batch.events["key"]), p.rows(batch.events["peer"])
            looped = batch.slot == batch.peer
            _, shared, counts = causes(p, found, p.blocks.of_pairs(senders, receivers, looped))
            count = len(p.blocks.between)
            cells = ints(p.blocks.block[senders] * count + p.blocks.block[receivers])
            apart = sum_rows(cells, shared * ~looped[:, None], count**2).reshape(count, count, -1)
            loops = shared[looped, BASELINE].sum()
            statistics.add_totals(caused=counts, looped=loops, shared=apart)

    def hold(self, events: Events, slots: Ints, sign: int) -> None:
        """Nothing here is built from the window."""

    def forget(self, slots: Ints, times: Floats, statistics: Statistics | None) -> None:
        self._ties.remove(slots)
        self._receivers = None

    def settle(self, until: float, statistics: Statistics) -> None:
        statistics.add_totals(exposure=self._totals.age(self._totals.types, until).sum(axis=0))

    def score(self, batch: Batch, chosen: Bools, *, thorough: bool) -> Iterator[EventScores]:
        first, peers = batch.events[0], batch.peer
        if peers is None or not chosen[0] or NO_KEY in (first["key"], first["peer"]):
            return

        def placed(now: float, at_once: bool) -> Placing:
            self._receivers = None  # The batch may have brought new members.
            receivers = self.receivers(now)
            odds = receivers.odds(batch.slot[:1], self._model.wait, at_once=at_once)
            chances = receivers.of_all(odds)[0] * (receivers.keys != NO_KEY)
            return Placing.of_one(chances, self._names.key_names.rows, int(peers[0]))

        time = float(first["time"])
        ahead = placed(self._newest if np.isfinite(self._newest) else time, False)
        at_once = placed(time, True) if thorough else None
        yield EventScores(_ALL, None, ahead, at_once, "next_receiver")

    def receivers(self, now: float) -> Receivers:
        if self._receivers is None or self._receivers.now != now:
            keys, top = ints(self._names.keys.rows["key"]), self._model.settings.top
            self._receivers = Receivers(self._model.parameters, self._ties, keys, now, top)
        return self._receivers

    def predict(self, slots: Ints, now: float, *, volumes_only: bool = False) -> RawForecast:
        model, p, own = self._model, self._model.parameters, self._ties.of_members(slots, now)
        rows = p.rows(self._names.keys.rows["key"][slots])
        baseline, children, means = model.forecast.of_members(p.blocks, rows, own, self._feed(now))
        fields: Predictions = {}
        if not volumes_only:
            receivers = self.receivers(now)
            listed, chances = receivers.likeliest(receivers.odds(slots, model.wait))
            ranking = Ranking("receiver", self._names.key_names.rows[listed], chances)
            fields = {"group": model.groups[rows], "next": ranking}
        return model.raw_forecast(baseline + children @ p.rates, means, own[:, 0], fields)

    def summarize(self, now: float, keys: int) -> Sums:
        return Sums.of_totals(recent=self._feed(now))

    def _feed(self, now: float) -> Floats:
        return self._totals.counts(self._totals.types, now).sum(axis=0)
