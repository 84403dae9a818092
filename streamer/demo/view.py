"""Lays out the published predictions beside the truth, as tables."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

Documents = Mapping[str, Mapping[str, Any]]


def view(heading: str, published: Mapping[str, Documents], truth: Mapping[str, Documents]) -> Group:
    threads = _table("threads", published, "next action", "truth", "events in 1m", "truth")
    for key, ours in published["threads"].items():
        true = truth["threads"][key]
        threads.add_row(key, _next(ours), _next(true), *_volume(ours, true, "events"))

    names = ("clicks in 1m", "truth", "orders in 1m", "truth", "pending", "truth", "rate", "truth")
    campaigns = _table("campaigns", published, *names)
    for key, ours in published["campaigns"].items():
        true = truth["campaigns"][key]
        volumes = *_volume(ours, true, "clicks"), *_volume(ours, true, "conversions")
        pending = (f"{document['pending']:.1f}" for document in (ours, true))
        rates = (f"{document['rate']:.1%}" for document in (ours, true))
        campaigns.add_row(key, *volumes, *pending, *rates)
    return Group(Text(heading), threads, campaigns)


def _table(model: str, published: Mapping[str, Documents], *columns: str) -> Table:
    documents = list(published[model].values())
    seen = sum(document["events_seen"] for document in documents)
    status = f"{documents[0]['status']}, {seen:,} events" if documents else "waiting for events"
    title = f"\n{model}: {status}"
    table = Table("key", title=title, title_justify="left", box=box.SIMPLE_HEAD, padding=0)
    for name in columns:
        table.add_column(name, justify="right", style="dim" if name == "truth" else "bold")
    return table


def _next(document: Mapping[str, Any]) -> str:
    return " ".join(f"{entry['type']} {entry['probability']:.0%}" for entry in document["next"][:1])


def _volume(ours: Mapping[str, Any], true: Mapping[str, Any], name: str) -> tuple[str, str]:
    return "{mean:.0f} ({low}-{high})".format(**ours[name]["1m"]), f"{true[name]['1m']['mean']:.0f}"
