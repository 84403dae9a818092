"""Members and missing parties, as an application reads them from a running daemon."""

import json
from urllib.parse import quote

from hawkes_streamer_client import Client

from tests.support.waiting import wait_for
from tests.support.worlds import EXAMPLES, START, records

ODD = "m/é 1"


def test_members_and_candidates_are_published_revised_and_erased(pipeline, broker, streamer):
    sources = {name: {"topic": broker.topic(1)} for name in ("threads", "mail")}
    posts = {"source": "threads", "type": "user"}
    models = {
        "groups": EXAMPLES["communities"] | {"events": posts, "groups": 3},
        "mail": EXAMPLES["pairs"] | {"missing_parties": True},
    }
    made = pipeline(broker, sources=sources, models=models)
    for name, settings in made.config.models.items():
        example = settings.model().example()
        for source, rows in records(made.config, name, example, 1, 60_000).items():
            lines = [row.replace(b'"member1"', json.dumps(ODD).encode()) for *_, row in rows]
            broker.send(sources[source]["topic"], lines)
    daemon, client = made.start(), Client(made.redis.client, name=made.name)

    member = wait_for(lambda: client.member("groups", ODD), lambda: daemon.log)
    assert member["group"] == member["groups"][0]["group"] and member["celebrity"] > 0
    assert daemon.json(f"/v1/members/groups/{quote(ODD, safe='')}")["member"] == ODD
    assert daemon.http("/v1/members/groups/nobody")[0] == 404
    assert json.loads(streamer("get", made.path, "groups", "--member", ODD))["member"] == ODD
    feed = made.wait_for("groups", lambda document: document["groups"])
    assert sum(group["size"] for group in feed["groups"]) == 12

    def send(seconds, **parties):
        message = json.dumps({"timestamp": START + 70_000 + seconds, **parties})
        broker.send(sources["mail"]["topic"], [message])

    def likeliest():
        return [record["candidates"][0]["name"] for record in client.missing("mail")]

    made.wait_for("mail", lambda document: document["status"] == "ready")
    send(0, to="member0")
    assert wait_for(likeliest, "candidates") != ["member2"]  # It is of another block.
    send(5, **{"from": "member0", "to": "member2"})
    wait_for(lambda: likeliest() == ["member2"], "the reply to tell who wrote")
    assert daemon.json("/v1/missing/mail")["records"][0]["receiver"] == "member0"
    made.wait_for("mail", lambda document: document["next"][0]["receiver"] == "member0", "member2")
    assert client.get("mail", "member2").group is not None
    assert daemon.metric("streamer_rejected_total") == 0

    streamer("erase", made.path, "member2", "--model", "mail")
    assert wait_for(likeliest, "candidates again") != ["member2"]
    assert "foremost members" in streamer("inspect", made.path, "mail")
    assert "celebrity" in streamer("inspect", made.path, "groups")
