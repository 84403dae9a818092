from pathlib import Path

import pytest

from streamer.config.file import load_config
from streamer.config.pipeline import Config, model_settings
from streamer.errors import UsageError
from tests.support.pipeline import as_toml, merged
from tests.support.worlds import EXAMPLES

BASE = {"sources": {"posts": {"topic": "posts"}}, "models": {"m": EXAMPLES["hawkes"]}}


@pytest.fixture
def load(tmp_path):
    def load(**changes):
        (tmp_path / "streamer.toml").write_text(as_toml(merged(BASE, changes)))
        return load_config(tmp_path / "streamer.toml")

    return load


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"models": {"m": {"windw": "1d"}}},
            'models.m.windw: unknown setting. Did you mean "window"?',
        ),
        ({"models": {"m": {"window": 7}}}, "models.m.window: 7 is not a duration"),
        ({"models": {"m": {"horizons": ["0s"]}}}, "models.m.horizons: must be longer than zero"),
        ({"models": {"m": {"rank": 0}}}, "models.m.rank: 0 is not a rank"),
        (
            {"models": {"m": {"kind": "hawks"}}},
            "models.m: kind must be one of hawkes, conversion, communities, pairs, topics, counts. "
            'Did you mean "hawkes"?',
        ),
        ({"models": {"m": {"events": None}}}, "models.m.events: this setting is required"),
        (
            {"models": {"m": {"events": {"source": "post"}}}},
            'models.m.events.source: there is no source "post"',
        ),
        ({"sources": {"posts": {"file": "x.csv"}}}, "sources.posts: set either topic or file"),
        ({"kafka": {"partitioning": "keyed"}}, "kafka.partitioning: must be 'single' or 'by-key'"),
        ({"kafka": {"bootstrap_servers": "a:b"}}, "kafka.bootstrap_servers: write it like"),
        (
            {"kafka": {"partitioning": "by-key"}, "models": {"m": {"events": {"key": None}}}},
            "models.m.events.key: needed",
        ),
        ({"redis": {"url": "localhost"}}, "redis.url: must start with redis://"),
        ({"http": {"listen": "9464"}}, "http.listen: '9464' is not an address"),
        ({"timezone": "Paris"}, "timezone: 'Paris' is not a time zone"),
        ({"models": {"m": {"timezone": "Mars"}}}, "models.m.timezone: 'Mars' is not a time zone"),
        ({"models": {"m": {"kernel_offset": "1h"}}}, "models.m: kernel_offset is only for"),
        ({"models": {"m": {"graph": "none.csv"}}}, "models.m.graph: Cannot read"),
        (
            {"models": {"m": {"baseline": "decaying", "events": {"key": None}}}},
            "models.m: a decaying baseline starts with each key",
        ),
        (
            {"models": {"m": {"events": {"key": "a |"}}}},
            "models.m.events.key: 'a |' is not a field",
        ),
        ({"models": {"m": {"events": {"where": "a"}}}}, "models.m.events.where: write it like"),
        ({"models": {"m": {"events": [{"source": "posts", "kye": "a"}]}}}, "models.m.events.0.kye"),
        (
            {"models": {"m": {"events": [{"source": "posts"}, {"source": "b", "key": "k"}]}}},
            "models.m: events: set key for all of its sources",
        ),
        ({"sources": {"posts": {"each": "a[0]"}}}, "sources.posts.each: give the plain path"),
        ({"sources": {"posts": {"encoding": "ansi-ish"}}}, "sources.posts.encoding: 'ansi-ish'"),
        ({"sources": {"posts": {"time_format": "%H:%M"}}}, "sources.posts.time_format: it must"),
        ({"sources": {"posts": {"time_format": "%Y%m%d%H%m"}}}, "sources.posts.time_format: it"),
        ({"schema_registry": {"url": "http://u:secret@x"}}, "schema_registry.url: write it like"),
        ({"changes": {"topic": "posts"}}, "changes.topic: sources.posts reads that topic"),
        ({"name": "a:b"}, "name: 'a:b' cannot be a name"),
    ],
)
def test_a_wrong_setting_is_named(load, changes, message):
    with pytest.raises(UsageError) as error:
        load(**changes)
    assert f"streamer.toml: {message}" in str(error.value)


def test_variables_override_the_file(load, monkeypatch):
    monkeypatch.setenv("STREAMER_REDIS__URL", "redis://127.0.0.1:1/2")
    monkeypatch.setenv("STREAMER_MODELS__M__WINDOW", "2h")
    monkeypatch.setenv("STREAMER_DATA", "not a setting")
    config = load()
    assert (config.redis.url.get_secret_value(), config.models["m"].window) == (
        "redis://127.0.0.1:1/2",
        7_200,
    )
    assert config.models["m"].events.key == "user"


def test_files_are_relative_to_the_configuration(load, tmp_path):
    assert (
        load(sources={"posts": {"topic": None, "file": "a.csv"}}).sources["posts"].file
        == tmp_path / "a.csv"
    )


@pytest.mark.parametrize("kind", EXAMPLES)
def test_settings_survive_the_way_to_the_refit_process(kind):
    settings = model_settings(EXAMPLES[kind] | {"refit_every": "250ms"})
    assert model_settings(settings.model_dump(mode="json")) == settings


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("examples/*.toml")), ids=lambda p: p.name
)
def test_the_examples_are_valid(path):
    assert load_config(path).models


def test_a_model_has_the_pipelines_zone_unless_it_names_its_own(load):
    models = {"own": EXAMPLES["hawkes"] | {"timezone": "Asia/Tokyo"}}
    config = load(timezone="Europe/Paris", models=models)
    assert [model.timezone for model in config.models.values()] == ["Europe/Paris", "Asia/Tokyo"]


def test_a_graph_is_read_from_a_file_that_must_have_both_columns(load, tmp_path):
    (tmp_path / "graph.csv").write_text("to,from\nb,a\n7,b\n")
    assert load(models={"m": {"graph": "graph.csv"}}).models["m"].graph == (("a", "b"), ("b", "7"))
    (tmp_path / "graph.csv").write_text("from,to\na,b\nc,\n")
    with pytest.raises(UsageError, match="record 2: to is missing"):
        load(models={"m": {"graph": "graph.csv"}})


TEXT = '# café\n[sources.s]\n  topic = "t"\n[models.m]\nkind = "hawkes"\n'
TEXT += 'events = {source="s", key="né"}\n'


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", " \n")),
        TEXT.replace(" ", "\u00a0").encode(),
    ],
    ids=range(8),
)
def test_a_configuration_is_the_same_however_an_editor_saves_it(tmp_path, content):
    (path := tmp_path / "streamer.toml").write_bytes(content)
    assert load_config(path).models["m"].events.key == "né"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("name = \u201csecret\u201d", "typographic quotes"),
        ('data_dir = "C:\\Users\\secret"', "backslash"),
        ("name: secret", "name = value"),
        ("name = secret", "go in quotes"),
        ("redis.cluster = False", "lower case"),
    ],
)
def test_a_slip_of_syntax_is_explained_without_showing_the_line(tmp_path, line, hint):
    (path := tmp_path / "streamer.toml").write_text(f"\n{line}\n{TEXT}")
    with pytest.raises(UsageError, match=f"line 2.*{hint}") as error:
        load_config(path)
    assert "secret" not in str(error.value).replace(str(path), "")


def test_a_source_without_ids_does_not_lengthen_the_span_of_one_with_them():
    sources = {"a": {"topic": "a", "event_id": "id", "dedupe_span": "1m"}, "b": {"topic": "b"}}
    model = {"kind": "hawkes", "events": [{"source": "a"}, {"source": "b"}]}
    assert Config(sources=sources, models={"m": model}).dedupe_span("m") == 60
