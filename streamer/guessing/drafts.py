"""Drafts the tables of a configuration that fits some samples, and writes them as TOML."""

import json
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from connectors.fields import ROW
from streamer.guessing import roles
from streamer.guessing.profile import Profile
from streamer.guessing.samples import Sample
from streamer.guessing.scales import Setting, scales

Tables = dict[str, list[Setting]]

_COMMENTS_AT = 36


def draft(sample: Sample, conversions: Sample | None, key: str | None, type_: str | None) -> Tables:
    """Draft a model and its sources. `key` and `type_` overrule the guesses."""
    given = sample.survey.named(key, "--key") if key else None
    if conversions:
        return _two_sources(sample, conversions, given)
    if not type_ and (converted := roles.conversion_time_of(sample.fields, sample.time)):
        return _one_row(sample, converted, given)
    return _hawkes(sample, given, sample.survey.named(type_, "--type") if type_ else None)


def _hawkes(sample: Sample, key: Profile | None, type_: Profile | None) -> Tables:
    used = (sample.time, roles.event_id_of(sample.fields, sample.time), type_)
    free = [p for p in sample.fields if p.field not in {each.field for each in used if each}]
    key = key or roles.key_of(free)
    type_ = type_ or roles.type_of(free, key)
    model = [Setting("kind", "hawkes", "forecasts the next event's type, and volumes")]
    model.append(Setting("events.source", sample.name))
    model += _mapped("events.key", key, "a history for each")
    model += _mapped("events.type", type_, "what is predicted")
    if often_missing := [p.field for p in (key, type_) if p and p.filled < 0.95]:
        why = "many records lack this, and are skipped"
        model.append(Setting("events.where", dict.fromkeys(often_missing, "*"), why))
    model += scales(sample.times, key, None)
    return {f"sources.{sample.name}": sample.settings, f"models.{sample.name}": model}


def _one_row(sample: Sample, converted: Profile, key: Profile | None) -> Tables:
    """Draft a conversion model that reads each row twice: as a click and as its conversion."""
    name = f"{sample.name}_converted"
    key = key or roles.campaign_of(sample.fields)
    later = [s for s in sample.settings if s.name != "time"]
    later.append(Setting("time", converted.field, "the same rows, when they converted"))
    later.append(Setting("where", {converted.field: "*"}, "those that have"))
    value = roles.value_of(sample.fields)
    outcomes = [p for p in sample.fields if roles.leaks_outcome(p, converted.present)]
    model = _clicks(sample, key, [sample.time, converted, value, *outcomes])
    model.append(Setting("clicks.id", ROW, "the row's number links the two"))
    model += [Setting("conversions.source", name), Setting("conversions.click_id", ROW)]
    model += _mapped("conversions.value", value)
    model += scales(sample.times, key, converted.times - sample.time.times)
    sources = {f"sources.{sample.name}": sample.settings, f"sources.{name}": later}
    return sources | {f"models.{sample.name}": model}


def _two_sources(clicks: Sample, conversions: Sample, key: Profile | None) -> Tables:
    name = f"{clicks.name}_converted" if conversions.name == clicks.name else conversions.name
    own, link = roles.link_of(clicks.fields, conversions.fields) or (None, None)
    key = key or roles.campaign_of(clicks.fields)
    its_key = next((p for p in conversions.fields if key and p.words == key.words), None)
    key = key if its_key or link else None
    model = [*_clicks(clicks, key, [clicks.time, own]), *_mapped("clicks.id", own)]
    model.append(Setting("conversions.source", name))
    model += _mapped("conversions.key", its_key) + _mapped("conversions.click_id", link)
    model += _mapped("conversions.value", roles.value_of(conversions.fields))
    delays_s = np.zeros(0)
    if own and link:
        clicked = dict(zip(own.texts, clicks.times, strict=False))
        starts = np.array([clicked.get(text, np.nan) if text else np.nan for text in link.texts])
        delays_s = conversions.times[: len(starts)] - starts
    model += scales(clicks.times, key, delays_s)
    sources = {f"sources.{clicks.name}": clicks.settings, f"sources.{name}": conversions.settings}
    return sources | {f"models.{clicks.name}": model}


def _clicks(sample: Sample, key: Profile | None, taken: Sequence[Profile | None]) -> list[Setting]:
    model = [Setting("kind", "conversion", "forecasts conversions, allowing for their delay")]
    model.append(Setting("clicks.source", sample.name))
    model += _mapped("clicks.key", key, "a forecast for each")
    if features := [p.field for p in roles.features_of(sample.fields, [*taken, key])]:
        model.append(Setting("clicks.features", features, "keep only what is known at the click"))
    return model


def _mapped(name: str, field: Profile | None, purpose: str = "") -> list[Setting]:
    if field is None:
        return []
    texts = (text for text, _ in field.counts.most_common(3))
    commonest = ", ".join(text if len(text) < 24 else f"{text[:20]}..." for text in texts)
    seen = f"{len(field.counts):,} seen, such as {commonest}"
    return [Setting(name, field.field, f"{purpose}: {seen}" if purpose else seen)]


def as_text(heading: Iterable[str], tables: Mapping[str, list[Setting]]) -> str:
    lines = [f"# {_one_line(line)}" for line in heading]
    for name, settings in tables.items():
        lines += ["", f"[{name}]"] if name else [""]
        for setting in settings:
            line = f"{setting.name} = {_value(setting.value)}"
            comment = f" # {_one_line(setting.comment)}" if setting.comment else ""
            lines.append(f"{line:{_COMMENTS_AT if comment else 0}}{comment}")
    return "\n".join(lines) + "\n"


def _value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(k)} = {_value(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
