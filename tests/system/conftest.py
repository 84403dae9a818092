import pytest

from tests.support.redis import RedisServer
from tests.support.worlds import EXAMPLES


@pytest.fixture
def posts(pipeline, broker, redis):
    """Makes a pipeline with one `hawkes` model, and its topic."""

    def make(partitions=3, model=None, server=redis, **settings):
        topic = broker.topic(partitions)
        models = {"m": EXAMPLES["hawkes"] | (model or {})}
        made = pipeline(broker, server, sources={"posts": {"topic": topic}}, models=models)
        made.configure(**settings)
        return made, topic

    return make


@pytest.fixture
def own_redis(tmp_path):
    """For tests that do something to the server."""
    with RedisServer(tmp_path) as server:
        yield server
