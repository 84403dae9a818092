"""A model's parameters as JSON data, for `inspect` and `/v1/models`."""

from typing import Any

from state.versions import Stamp, Version
from streamer.servers import ModelStore


def describe_stamp(store: ModelStore, stamp: Stamp) -> dict[str, Any]:
    return {
        "model": store.name,
        "kind": store.settings.kind,
        "version": stamp.version,
        "status": stamp.status,
        "as_of": stamp.as_of if stamp.version else None,
    }


def describe_model(store: ModelStore, version: Version) -> dict[str, Any]:
    return describe_stamp(store, version.stamp) | version.model.describe()
