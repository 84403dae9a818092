"""What all of our Kafka clients share."""

from dataclasses import dataclass, field
from typing import Any

from aiokafka.errors import KafkaError

from connectors.errors import SourceError


@dataclass(frozen=True)
class Cluster:
    servers: str
    options: dict[str, Any] = field(default_factory=dict, repr=False)

    def client_options(self) -> dict[str, Any]:
        servers = [server.strip() for server in self.servers.split(",")]
        return {"bootstrap_servers": servers, "client_id": "hawkes-streamer", **self.options}

    async def start(self, client: Any) -> None:
        try:
            await client.start()
        except (KafkaError, OSError) as error:
            await client.stop()
            raise SourceError(
                f"Cannot reach Kafka at {self.servers} ({error}). "
                "Check that it runs, and kafka.bootstrap_servers."
            ) from error
