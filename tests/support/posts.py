"""Records for a pipeline whose model `m` is the `hawkes` example."""

import json
import time

from tests.support.worlds import records


def post(user, action="post", ago_s=0.0):
    return user, json.dumps({"timestamp": time.time() - ago_s, "user": user, "action": action})


def history(made, keys=50, seconds=3_600):
    events = records(made.config, "m", made.config.models["m"].model().example(), keys, seconds)
    return [(key, value) for _, key, value in events["posts"]]


def seen_by_key(made):
    return {key: document["events_seen"] for key, document in made.predictions("m").items()}
