"""Clicks by campaign, and orders that carry only a click's id."""

import json

import numpy as np

from tests.support.worlds import START

MODEL = {
    "kind": "conversion",
    "clicks": {"source": "clicks", "key": "campaign", "id": "id"},
    "conversions": {"source": "orders", "click_id": "click", "value": "paid"},
}


def click(time, campaign, name):
    return {"timestamp": START + time, "event": "click", "campaign": campaign, "id": name}


def order(time, name, paid=10.0):
    return {"timestamp": START + time, "event": "order", "click": name, "paid": paid}


def shop(count, seconds, unknown=0.1, seed=0):
    """Clicks and orders in time order. Some orders are refunds, or name no click or a wrong one."""
    rng, clicks, orders = np.random.default_rng(seed), [], []
    for n, time in enumerate(np.sort(rng.uniform(0, seconds, count)).tolist()):
        clicks.append(click(time, f"k{int(12 * rng.random() ** 2)}", f"c{n}"))
        time += rng.exponential(seconds / 100)
        if rng.random() < 0.3 and time < seconds:
            name = f"c{n}" if rng.random() > unknown else rng.choice([None, *[f"lost{n}"] * 4])
            orders.append(order(time, name, -10.0 if rng.random() < 0.05 else 10.0))
    return clicks, sorted(orders, key=lambda each: each["timestamp"])


def encoded(event):
    return json.dumps(event).encode()


def expected_counts(clicks, orders):
    """By campaign, and under None for the whole feed: the clicks, conversions and refunds."""
    campaigns = {each["id"]: each["campaign"] for each in clicks}
    counts = {key: [0, 0, 0] for key in (None, *campaigns.values())}
    for event in *clicks, *orders:
        place = 0 if "id" in event else 1 + (event["paid"] < 0)
        for key in {None, campaigns.get(event.get("id") or event["click"])}:
            counts[key][place] += 1
    return counts


def counts_in(document):
    return [int(np.sum(document[f"{name}_seen"])) for name in ("clicks", "conversions", "refunds")]
