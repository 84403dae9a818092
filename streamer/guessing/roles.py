"""Guesses which field is the time, the key, the type and so on, by name and then by values."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from connectors.fields import KAFKA
from models.durations import DAY
from models.numerics.arrays import Bools
from streamer.guessing.profile import Profile

_CLOCKS = {"time", "timestamp", "ts", "tstamp", "datetime"}
_DATES = {"date", "created", "at", "when", "day", "occurred"}
_TIME_WORDS = _CLOCKS | _DATES | {"event", "s", "sec", "seconds", "ms", "us", "ns", "utc"}
_PEOPLE = {"user", "visitor", "customer", "member", "author", "sender", "actor", "person"}
_PEOPLE |= {"userid", "uid", "did", "distinct", "account", "anonymous", "pseudo"}
_GROUPS = {"session", "client", "cookie", "thread", "conversation", "case", "key", "entity"}
_KINDS = {"event", "action", "activity", "step", "operation", "op"}
_PLACES = {"type", "page", "kind", "category", "screen", "path", "collection", "topic", "status"}
_CAMPAIGNS = {"campaign", "channel", "origin", "ad", "adgroup", "creative"}
_MONEY = {"revenue", "value", "amount", "price", "total", "paid"}
_MEASURES = _MONEY | {"count", "quantity", "qty", "duration", "age", "size", "version", "score"}
_OUTCOMES = {"conversion", "converted", "purchase", "purchased", "won", "paid", "activated"}
_MOST_CATEGORIES = 200
_MOST_FEATURES = 8

Profiles = Sequence[Profile]


def time_of(fields: Profiles) -> Profile | None:
    def score(p: Profile) -> tuple[object, ...]:
        named = 2 * p.is_named(_CLOCKS) or p.is_named(_DATES)
        own = not p.field.startswith(KAFKA)
        other_words = len(p.words - _TIME_WORDS)
        return round(p.filled, 1), own, p.is_time, named > 0, -other_words, named, -p.depth

    def is_candidate(p: Profile) -> bool:
        if p.is_time:  # Many ids look like epoch times too, but they are not in order.
            return not p.is_number or p.is_named(_CLOCKS | _DATES) or _rises(p)
        return p.is_number and p.words <= _TIME_WORDS and p.is_named({*_CLOCKS, "date"})

    best = max(filter(is_candidate, fields), key=score, default=None)
    if best and not best.is_number and not any(":" in text for text in best.examples):
        for clock in fields:
            if all(re.fullmatch(r"\d\d?:\d\d[\d:. APMapm]*", text) for text in clock.examples):
                texts = np.where(best.present, best.texts + " " + clock.texts, "")
                return replace(best, field=f"{best.field} + {clock.field}", texts=texts)
    return best


def event_id_of(fields: Profiles, time: Profile) -> Profile | None:
    """Guess the event id. A wrong one would drop events, so rows that share it must look alike."""
    spellings = {"message", "id"}, {"event", "id"}, {"insert", "id"}, {"uuid"}
    telling = [time, *(p for p in fields if p.is_named(_KINDS | _PLACES))]
    named = (p for p in fields if p.words in spellings and p.uniqueness > 0.5)
    return next((p for p in named if all(_pairs(p, o) == len(p.counts) for o in telling)), None)


def key_of(fields: Profiles) -> Profile | None:
    """Guess the key. If no name hints at one, it is the field with the most distinct labels."""

    def hint(p: Profile) -> int:
        if p.words <= _PEOPLE | _GROUPS | {"id", "name", "domain", "data", "external"}:
            return 3 * p.is_named(_PEOPLE) or 2 * p.is_named(_GROUPS) or int(p.is_named({"id"}))
        return int(p.is_named({"id"}) or (p.is_named(_PEOPLE) and len(p.counts) > _MOST_CATEGORIES))

    def score(p: Profile) -> tuple[float, ...]:
        return hint(p), not p.field.startswith(KAFKA), p.is_named({"user"}), len(p.counts), p.filled

    names = [p for p in _names(fields) if p.uniqueness < 0.9 or hint(p) > 1]
    hinted = [p for p in names if hint(p)]
    others = [p for p in names if not p.is_named(_KINDS | _PLACES) and p.filled > 0.9]
    numerous = [p for p in others if len(names) > 1 or len(p.counts) > 5 * _MOST_CATEGORIES]
    ranked = sorted(hinted or [p for p in numerous if len(p.counts) > 10], key=score, reverse=True)
    if not ranked:
        return None
    key = ranked[0]
    for other in ranked[1:]:
        if hint(other) > 1 and (other.present & ~key.present).mean() > 0.01:
            key = _with_fallback(key, other)
    return key


def type_of(fields: Profiles, key: Profile | None) -> Profile | None:
    def varies(p: Profile) -> bool:
        """Tell whether it varies within a key. A country or plan says nothing of what is next."""
        return key is None or key.uniqueness > 0.5 or _pairs(key, p) > 1.02 * len(key.counts)

    def hint(p: Profile) -> int:
        return 0 if p.is_named({"id"}) else 2 * p.is_named(_KINDS) or p.is_named(_PLACES)

    def score(p: Profile) -> tuple[float, ...]:
        return hint(p), len(p.counts) <= _MOST_CATEGORIES, p.filled > 0.9, p.entropy

    taken = key.field.split(" | ") if key else []
    names = [p for p in _names(fields) if p.field not in taken and (p.uniqueness < 0.5 or hint(p))]
    useful = (p for p in names if len(p.counts) > 1 and varies(p) and (hint(p) or p.filled > 0.9))
    ranked = sorted(useful, key=score, reverse=True)
    if not ranked:
        return None
    best = ranked[0]
    rest = [p for p in ranked[1:] if hint(p) and (p.present & ~best.present).mean() > 0.01]
    return _with_fallback(best, rest[0]) if rest else best


def conversion_time_of(fields: Profiles, time: Profile) -> Profile | None:
    """Find a later time that only some rows have. It may be just a date, of the same day."""
    for p in fields:
        if p.field != time.field and p.is_time and p.is_named(_OUTCOMES) and p.filled < 0.99:
            both = np.isfinite(p.times + time.times)
            if both.any() and (p.times + DAY > time.times)[both].mean() > 0.9:
                return p
    return None


def campaign_of(fields: Profiles) -> Profile | None:
    named = (p for p in _names(fields) if p.is_named(_CAMPAIGNS) and p.filled > 0.99)
    return max(named, key=lambda p: p.is_named({"campaign"}), default=None)


def value_of(fields: Profiles) -> Profile | None:
    return next((p for p in fields if p.is_named(_MONEY) and p.is_number), None)


def features_of(fields: Profiles, taken: Collection[Profile | None]) -> list[Profile]:
    """Choose click features. A field that few clicks have may stem from the conversion: skip it."""
    names = {p.field for p in taken if p}
    usable = (p for p in fields if p.field not in names and p.filled > 0.9 and not p.is_time)
    varied = (p for p in usable if len(p.counts) > 1 and not p.field.startswith(KAFKA))
    return [p for p in varied if p.uniqueness < 0.2 and p.is_name][:_MOST_FEATURES]


def leaks_outcome(p: Profile, converted: Bools) -> bool:
    """Tell whether nearly all conversions have values that only they have, as a status does."""
    shares = np.bincount(p.codes + 1, converted) / np.bincount(p.codes + 1).clip(1)
    return bool((shares[p.codes[converted] + 1] > 0.95).mean() > 0.8)


def link_of(clicks: Profiles, conversions: Profiles) -> tuple[Profile, Profile] | None:
    """Find a click's id, and the field of a conversion that refers to it."""

    def score(pair: tuple[Profile, Profile]) -> tuple[bool, int, float]:
        one, other = pair
        found = len(one.counts.keys() & other.counts.keys()) / len(other.counts)
        # Two columns that just count their rows overlap too.
        counter = other.words <= {"id", "order", "conversion"}
        return found > 0.2, len((one.words & other.words) - {"id"}) - counter, found

    ids = [p for p in _names(clicks) if p.uniqueness > 0.95]
    pairs = [(one, other) for one in ids for other in _names(conversions) if other.uniqueness > 0.3]
    best = max(pairs, key=score, default=None)
    return best if best and score(best)[0] else None


def _names(fields: Profiles) -> list[Profile]:
    def is_time(p: Profile) -> bool:
        if p.is_named({*_CLOCKS, "date"}):
            return True
        return p.is_time and (p.is_named(_DATES) or not p.is_number)

    plain = (p for p in fields if p.is_name and not is_time(p) and not p.is_constant)
    return [p for p in plain if not (p.is_named(_MEASURES) and p.is_number)]


def _pairs(one: Profile, other: Profile) -> int:
    """Count the distinct pairs of the two fields' values, in the rows that have `one`."""
    return len(np.unique((one.codes * (len(other.counts) + 1) + other.codes)[one.present]))


def _with_fallback(one: Profile, other: Profile) -> Profile:
    texts = np.where(one.present, one.texts, other.texts)
    return replace(one, field=f"{one.field} | {other.field}", texts=texts)


def _rises(p: Profile) -> bool:
    return bool((np.diff(p.times[np.isfinite(p.times)]) >= 0).sum() > 0.9 * (len(p.times) - 1))
