import json
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from models.durations import format_duration
from streamer.config.pipeline import Config
from streamer.output.descriptions import describe_model
from streamer.services.servers import connected, model_store

_ROWS = 15
_ONLY_AS_JSON = (
    *("calendar", "delay_curve", "diagnostics"),
    *("membership", "receiving", "certainty", "author_excitation"),
)


async def print_parameters(config: Config, model: str, *, as_json: bool) -> None:
    async with connected(config) as redis:
        store = model_store(redis, config, model)
        description = describe_model(model, store.settings, *await store.parameters.current())
    if as_json:
        print(json.dumps(description, indent=2))
        return
    console, values = Console(), Table(box=None, show_header=False, pad_edge=False)
    for label, value in _single_values(description):
        values.add_row(label, Text(value))
    console.print(values)
    for name, (headings, rows_of) in _LISTINGS.items():
        if rows := name in description and rows_of(description[name], description):
            console.print(_listing(headings, rows))


_Rows = list[tuple[Any, ...]]
_LISTINGS: dict[str, tuple[tuple[str, ...], Callable[[Any, dict[str, Any]], _Rows]]] = {
    "groups": (
        ("group", "foremost members", "size"),
        lambda groups, _: [
            (g["group"], ", ".join(m["member"] for m in g["members"][:3]), g["size"])
            for g in groups
        ],
    ),
    "between": (
        ("from group", "to group", "baseline messages per second and pair"),
        lambda data, _: _cells(data),
    ),
    "celebrity": (
        ("member", "group", "celebrity"),
        lambda data, whole: [(m, whole["membership"][m], value) for m, value in data.items()],
    ),
    "sending": (
        ("member", "group", "activity as a receiver", "as a sender"),
        lambda data, whole: [
            (m, whole["membership"].get(m), whole["receiving"][m], value)
            for m, value in data.items()
        ],
    ),
    "topics": (
        ("topic", "top words", "share of posts"),
        lambda topics, _: [(t["topic"], " ".join(t.get("words", "-")), t["share"]) for t in topics],
    ),
    "influencers": (
        ("author", "posts that one of its own sets off"),
        lambda authors, _: [(each["author"], each["influence"]) for each in authors],
    ),
    "networks": (
        ("a post on network", "sets off posts on", "by this share"),
        lambda data, _: _cells({name: its["sets_off"] for name, its in data.items()}),
    ),
    "baseline": (("type", "baseline events per second and key"), lambda data, _: [*data.items()]),
    "excitation": (
        ("an event of type", "sets off type", "this many times"),
        lambda data, _: _cells(data),
    ),
    "features": (
        ("feature", "value", "conversion rate", "mean delay", "share of clicks"),
        lambda data, _: [
            (f, v, at["rate"], format_duration(at["mean_delay_seconds"]), at["share"])
            for f, v, at in _cells(data)
        ],
    ),
}
"""Parts that are keyed by the user's own names. Rows are ranked by their last column."""


def _cells(table: dict[str, dict[str, Any]]) -> _Rows:
    return [(name, *cell) for name, row in table.items() for cell in row.items()]


def _single_values(data: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in data.items():
        label = f"{prefix}{name}"
        if name in _ONLY_AS_JSON or name in _LISTINGS:
            continue
        if isinstance(value, list):
            entries = (entry if isinstance(entry, dict) else {"": entry} for entry in value)
            parts = (" ".join(_shown(*field) for field in entry.items()) for entry in entries)
            yield label, ", ".join(parts) or "none"
        elif not isinstance(value, dict):
            yield label, _shown(label, value)
        else:
            yield from _single_values(value, f"{label}.")


def _listing(headings: tuple[str, ...], rows: _Rows) -> Table:
    caption = f"the top {_ROWS} of {len(rows):,}" if len(rows) > _ROWS else None
    table = Table(*headings, caption=caption, caption_justify="left", box=box.SIMPLE_HEAD)
    for row in sorted(rows, key=lambda row: -row[-1])[:_ROWS]:
        table.add_row(*(Text(_shown("", cell)) for cell in row))
    return table


def _shown(label: str, value: Any) -> str:
    if not isinstance(value, float):
        text = "-" if value is None else str(value)
        return text if text.isprintable() else repr(text)
    if label in ("as_of", "start", "end"):
        return datetime.fromtimestamp(value, UTC).isoformat(timespec="seconds")
    if "seconds" in label:
        return format_duration(value)
    return f"{value:.0%}" if label == "share" else f"{value:.4g}"
