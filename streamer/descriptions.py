"""A model's parameters as JSON data, for `inspect` and `/v1/models`."""

import math
from typing import Any

from state.versions import Ledger, Version
from streamer.servers import ModelStore


def describe_ledger(store: ModelStore, ledger: Ledger) -> dict[str, Any]:
    stamp = ledger.current
    return {
        "model": store.name,
        "kind": store.settings.kind,
        "version": stamp.version,
        "status": stamp.status,
        "as_of": stamp.as_of if math.isfinite(stamp.as_of) else None,
        "pinned": ledger.pinned,
        "refits": [{"version": refit.version} for refit in ledger.refits],
        "ignored": [{"start": start, "end": end} for start, end in ledger.ignored],
    }


def describe_model(store: ModelStore, ledger: Ledger, version: Version) -> dict[str, Any]:
    return describe_ledger(store, ledger) | version.model.describe()
