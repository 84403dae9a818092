import asyncio
import shlex
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from connectors.errors import MappingError
from streamer.config.file import explain, load_config
from streamer.config.pipeline import Config
from streamer.config.sources import known_encoding
from streamer.errors import UsageError
from streamer.guessing.drafts import Tables, as_text, draft
from streamer.guessing.samples import Sample, of_file, of_topic
from streamer.guessing.scales import Setting
from streamer.services.files import open_files, write_file


@dataclass(frozen=True)
class Hints:
    """What the user says, in place of a guess."""

    time: str | None
    key: str | None
    type: str | None
    encoding: str | None
    kafka: str | None
    schema_registry: str | None


def init(sample: str, conversions: str | None, hints: Hints, out: Path, force: bool) -> None:
    if out.exists() and not force:
        raise UsageError(f"{out} exists. Replace it with --force, or name another with --out.")
    if any(out.resolve() == Path(name).resolve() for name in (sample, conversions) if name):
        raise UsageError(f"--out: {out} is the sample.")
    try:
        known_encoding(hints.encoding or "utf-8")
    except ValueError as error:
        raise UsageError(f"--encoding: {error}") from error
    first = _sample(sample, hints, hints.time, out.parent)
    second = _sample(conversions, hints, None, out.parent) if conversions else None
    heading = [
        f"Written by `streamer init` from {len(first.times):,} events of {Path(sample).name}.",
        "The fields are guesses. docs/configuration.md has every setting.",
    ]
    text = as_text(heading, _pipeline(hints) | draft(first, second, hints.key, hints.type))
    write_file(out, [text.encode()])
    print(text)
    try:
        open_files(load_config(out))
    except MappingError as error:
        raise UsageError(f"Wrote {out}, but it needs an edit.\n{error}") from error
    print(f"Wrote {out}. Next:")
    for command in ("check", "run") if hints.kafka else ("check", "backtest", "run"):
        print(f"  streamer {command} {shlex.quote(str(out))}")


def _sample(name: str, hints: Hints, time: str | None, folder: Path) -> Sample:
    if hints.kafka:
        return asyncio.run(of_topic(_servers(hints, name), name, time))
    if not Path(name).exists():
        raise UsageError(f"There is no file {name}. If it is a topic, add --kafka HOST:PORT.")
    return of_file(Path(name), folder, hints.encoding, time)


def _servers(hints: Hints, topic: str) -> Config:
    """A whole configuration, so that variables can give logins and TLS as they do to any."""
    settings: dict[str, object] = {
        "kafka": {"bootstrap_servers": hints.kafka},
        "schema_registry": {"url": hints.schema_registry} if hints.schema_registry else None,
        "sources": {"sample": {"topic": topic}},
        "models": {"sample": {"kind": "hawkes", "events": {"source": "sample"}}},
    }
    try:
        return Config(**settings)  # type: ignore[arg-type]
    except ValidationError as error:
        raise UsageError("\n".join(map(explain, error.errors()))) from None


def _pipeline(hints: Hints) -> Tables:
    settings = [
        Setting("name", "streamer", "the prefix of Redis keys, and the consumer group"),
        Setting("timezone", "UTC", "for the calendar, and for times without a zone"),
        Setting("# redis.url", "redis://localhost:6379/0", "without it, an embedded server"),
    ]
    if hints.kafka:
        settings.append(Setting("kafka.bootstrap_servers", hints.kafka))
    if hints.schema_registry:
        settings.append(Setting("schema_registry.url", hints.schema_registry))
    return {"": settings}
