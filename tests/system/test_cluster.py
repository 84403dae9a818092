"""Commands, routes and the client on Redis Cluster, as a user with the manual's rights."""

import json

from hawkes_streamer_client import Client

from tests.support.topologies import Cluster
from tests.support.worlds import EXAMPLES, sources_of

MODELS = {"m": EXAMPLES["hawkes"], "groups": EXAMPLES["communities"]}


def test_everything_works_with_the_keys_on_three_nodes(pipeline, tmp_path):
    with Cluster(tmp_path) as cluster:
        sources = {name: {"file": f"simulated/{name}.jsonl"} for name in sources_of(MODELS)}
        made = pipeline(redis=cluster, sources=sources, models=MODELS, changes={})
        rights = "on", ">secret", f"~{made.name}:*", "+@all", "-@dangerous", "+info"
        for node in cluster.nodes:
            node.client.execute_command("ACL SETUSER", "streamer", *rights)
        made.configure(redis={"username": "streamer", "password": "secret"})
        for model in MODELS:
            made.command("simulate", model, "--example", "--keys", 20)
        with (tmp_path / "simulated/posts.jsonl").open("a") as posts:
            posts.write("junk\n")
        assert "answers" in made.command("check").stdout

        daemon, client = made.start(), Client(cluster.client, made.name)
        for model in MODELS:
            made.wait_for(model, lambda document: document["status"] == "ready")
        assert all(node.client.keys("*:prediction:m:*") for node in cluster.primaries)
        assert {daemon.http(route)[0] for route in ("/", "/v1/hottest/m", "/v1/models/m")} == {200}
        assert all(client.get_many("m", ["key1", "key2"])) and next(client.changes("m", "0"))
        daemon.stop()

        assert json.loads(made.command("dead-letters").stdout)["value"] == "junk"
        assert "still refused: 1" in made.command("replay", expect=1).stderr
        made.command("refit")
        made.command("erase", "key1")
        assert client.get("m", "key1") is None and client.get("m", "key2")
        made.command("reset")
        assert not made.predictions("m") and not client.member("groups", "member1")
        assert {key.split(b":")[-1] for key in cluster.client.scan_iter("*:shard:*")} == {b"head"}
