"""Bringing a stored shard's events into the form that its model's settings have now.

That is needed after features were added or removed, and for format 1, which had no click index.
"""

from collections.abc import Sequence

import numpy as np

from models.core.events import NO_VALUE_BIN, Events, in_time_order
from models.core.settings import ModelSettings
from models.numerics.tables import Tables
from state.attribution.linker import Linker
from state.head import Head, Linking
from state.ingest.encoding import feature_tables, type_table
from state.keyed.state import LIVE, KeyedState
from state.window.events import HeldEvents
from state.window.training import ORIGIN


def upgrade(settings: ModelSettings, head: Head, tables: Tables) -> None:
    """Change `head` and `tables` in place. The shard's next commit stores the result."""
    form = settings.event_form
    if not form.links:
        return
    stored = settings.features if head.features is None else head.features
    if stored != settings.features or not head.linking:
        for name, table in list(tables.named.items()):
            if "link" in (table.rows.dtype.fields or ()):
                tables.put(name, _retyped(table.rows, settings, stored))
        _move_named_values(tables, stored, settings.features)
    head.features = settings.features
    if not head.linking:
        head.linking = Linking()
        _link_held(settings, head, Linker(settings, tables, head.linking), tables)


def _retyped(old: Events, settings: ModelSettings, features: Sequence[str]) -> Events:
    new = np.zeros(len(old), settings.event_form.dtype)
    new["features"], new["numbers"], new["amount"] = NO_VALUE_BIN, np.nan, ~(old["value"] < 0)
    for name in set(old.dtype.fields or ()) - {"features", "numbers"}:
        new[name] = old[name]
    for n, feature in enumerate(settings.features):
        for name in ("features", "numbers") if feature in features else ():
            new[name][:, n] = old[name][:, features.index(feature)]
    return new


def _move_named_values(tables: Tables, old: Sequence[str], new: Sequence[str]) -> None:
    by_feature = {feature: feature_tables(tables, n).copy() for n, feature in enumerate(old)}
    for n in range(max(len(old), len(new))):
        feature_tables(tables, n).clear()
    for n, feature in enumerate(new):
        feature_tables(tables, n).replace(by_feature.get(feature, Tables()).copy())


def _link_held(settings: ModelSettings, head: Head, linker: Linker, tables: Tables) -> None:
    """Build the index from the held events, and have the trackers count those."""
    if not head.extent.buckets:
        return
    held = HeldEvents(settings, tables, head.extent)
    events = in_time_order(held.joined(head.extent.chunks))
    # A conversion that was read before its click gets that now, and may change its key.
    events["linked_time"] = np.nan
    linker.link(events)
    types = type_table(tables).rows.tolist()
    for scope, its_events in (LIVE, events), (ORIGIN, events[:0]):
        KeyedState(settings, settings.model(), tables.within(scope), types).recount(its_events)
