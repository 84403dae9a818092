"""From a configuration to its Kafka cluster and its stores in Redis."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from redis.exceptions import RedisError

from connectors.kafka.client import Cluster
from models.settings import ModelSettings
from state.store.connection import Address, Store
from state.store.embedded import embedded_redis
from state.store.parameters import ParameterStore
from state.store.predictions import PredictionStore
from state.store.shards import ShardStore
from streamer.config import Config, suggestion
from streamer.errors import RunError, UsageError


@dataclass(frozen=True)
class ModelStore:
    """All that Redis holds for one model."""

    name: str
    settings: ModelSettings
    shards: ShardStore
    parameters: ParameterStore
    predictions: PredictionStore

    @classmethod
    def of(
        cls, store: Store, name: str, settings: ModelSettings, meaning: dict[str, str]
    ) -> "ModelStore":
        shards = ShardStore(store, name, settings, meaning)
        predictions = PredictionStore(store, name, settings.key_ttl)
        return cls(name, settings, shards, ParameterStore(store, name, settings), predictions)


def model_store(store: Store, config: Config, name: str) -> ModelStore:
    return ModelStore.of(store, name, settings_of(config, name), config.meaning(name))


def settings_of(config: Config, model: str) -> ModelSettings:
    if model not in config.models:
        hint = suggestion(model, config.models) or f" There are: {', '.join(config.models)}."
        raise UsageError(f'There is no model "{model}".{hint}')
    return config.models[model]


def kafka_cluster(config: Config) -> Cluster:
    return Cluster(config.kafka.bootstrap_servers)


@asynccontextmanager
async def connected(config: Config) -> AsyncIterator[Store]:
    """The pipeline's Redis. A Redis error that gets out is given the server's name."""
    with _address(config) as address:
        try:
            store = Store(address)
        except ValueError:
            raise UsageError(
                'redis.url: not a valid address. Write it like "redis://host:6379/0"'
            ) from None
        try:
            await store.redis.ping()
            yield store
        except RedisError as error:
            raise RunError(
                f"Cannot use Redis at {address.server} ({error}). "
                "Check that it runs, and redis.url."
            ) from error
        finally:
            await store.close()


@contextmanager
def _address(config: Config) -> Iterator[Address]:
    if config.redis:
        yield Address(config.name, config.redis.url.get_secret_value(), None, config.redis.timeout)
    else:
        with embedded_redis(config.data_dir / config.name) as url:
            yield Address(config.name, url)
