"""The running daemon learns what the simulator knows."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.waiting import wait_for
from tests.support.worlds import EXAMPLES, START, hawkes_model, records

BEFORE = np.array([[0.3, 0.4, 0.0], [0.0, 0.2, 0.3], [0.2, 0.0, 0.1]])
AFTER = BEFORE.T[::-1, ::-1] * [[0.3], [1.5], [1]]
WINDOW_S = 7_200


def send(broker, made, events):
    for source, rows in events.items():
        broker.send(made.config.sources[source].topic, [(key, value) for _, key, value in rows])
    return sum(map(len, events.values()))


def test_a_known_matrix_is_recovered_and_a_change_followed_within_a_window(pipeline, kafka):
    model = EXAMPLES["hawkes"] | {"window": f"{WINDOW_S}s", "refit_every": "5m"}
    made = pipeline(kafka, sources={"posts": {"topic": kafka.topic(2)}}, models={"m": model})
    daemon, total = made.start(), 0
    for part, matrix in enumerate([BEFORE, AFTER]):
        truth, start = (
            hawkes_model(made.config.models["m"], [0.01] * 3, matrix),
            START + part * WINDOW_S,
        )
        total += send(
            kafka, made, records(made.config, "m", truth, 100, WINDOW_S, seed=part, start=start)
        )
        made.wait_for_events("m", total)

        def error(matrix=matrix, end=start + WINDOW_S):
            found = daemon.json("/v1/models/m")
            if found["status"] != "ready" or found["as_of"] < end - 300:
                return np.inf
            rows = [[found["excitation"][f"t{v}"][f"t{u}"] for u in range(3)] for v in range(3)]
            return np.linalg.norm(rows - matrix) / np.linalg.norm(matrix)

        wait_for(lambda: error() < 0.1, lambda: f"a small error, not {error()}")
    assert np.linalg.norm(AFTER - BEFORE) / np.linalg.norm(AFTER) > 0.5


@pytest.mark.parametrize("attributed", [1.0, 0.5, 0.0])
def test_a_conversion_rate_and_delay_are_recovered_and_a_change_followed(
    pipeline, kafka, attributed
):
    sources = {name: {"topic": kafka.topic(2)} for name in ("clicks", "orders")}
    model = EXAMPLES["conversion"] | {"window": f"{WINDOW_S}s", "refit_every": "5m"}
    made = pipeline(kafka, sources=sources, models={"m": model})
    example = made.config.models["m"].model().example()
    for part, factor in enumerate([1.0, 0.5]):
        delay = np.roll(example.parameters.delay, -part, axis=1) * factor
        truth = example.with_parameters(
            replace(example.parameters, delay=delay, attributed=attributed)
        )
        send(
            kafka,
            made,
            records(
                made.config, "m", truth, 20, WINDOW_S, seed=part, start=START + part * WINDOW_S
            ),
        )
        made.catch_up()
        found, true = made.parameters("m"), truth.describe()
        # The delay changes too, so a little of the fall is put down to that.
        assert made.prediction("m")["rate"] == pytest.approx(true["rate"], rel=0.15)
        assert found["delay_seconds"]["p50"] == pytest.approx(true["delay_seconds"]["p50"], rel=0.2)
