"""Forecasts hourly series with Chronos-2 and LightGBM. Prints the forecasts as JSON.

The argument is a JSON file with `series` (lists of hourly counts), `week_hours` (the local hour of
the week for each count, and a day more) and `asked` (pairs of a series and the hour to start from).
The answer has, by peer and horizon, a row for each pair: mean, median, 5% and 95% quantile.
"""

import hashlib
import json
import sys
from pathlib import Path

import lightgbm
import numpy as np
import torch
from chronos import Chronos2Pipeline

CONTEXT = 12 * 168
HORIZONS = {"1h": 1, "24h": 24}
LEVELS = np.arange(1, 20) / 20
REFIT_EVERY = 7 * 24
LEAST_REFITS = 4


def chronos(series: np.ndarray, asked: np.ndarray) -> dict[str, list[list[float]]]:
    """Hourly quantiles do not add up, so a day's bounds come from a forecast of daily totals."""
    contexts = [series[row, max(hour - CONTEXT, 0) : hour] for row, hour in asked]
    days = [context[len(context) % 24 :].reshape(-1, 24).sum(axis=1) for context in contexts]
    hourly, daily = quantiles(contexts, 24), quantiles(days, 1)[:, 0]
    means, medians = hourly.mean(axis=2), hourly[:, :, len(LEVELS) // 2]
    return {
        "1h": np.column_stack([means[:, 0], medians[:, 0], hourly[:, 0, [0, -1]]]).tolist(),
        "24h": np.column_stack([means.sum(1), medians.sum(1), daily[:, [0, -1]]]).tolist(),
    }


def quantiles(contexts: list[np.ndarray], steps: int) -> np.ndarray:
    """`[context, step, level]`. They are slow to make, and are kept in the environment's folder."""
    folder = Path(sys.prefix, "chronos-forecasts")
    folder.mkdir(exist_ok=True)
    hashes = (hashlib.sha256(context.tobytes() + bytes(steps)) for context in contexts)
    files = [folder / f"{each.hexdigest()}.npy" for each in hashes]
    new = {file: each for file, each in zip(files, contexts, strict=True) if not file.exists()}
    if new:
        model = Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")
        inputs = [torch.tensor(each, dtype=torch.float32) for each in new.values()]
        found, _ = model.predict_quantiles(inputs, steps, LEVELS.tolist(), batch_size=16)
        for file, each in zip(new, found, strict=True):
            np.save(file, each[0].numpy().clip(0))
    return np.array([np.load(file) for file in files], float)


def features(series: np.ndarray, week_hours: np.ndarray, span: int) -> tuple[np.ndarray, ...]:
    """`[series, hour, feature]` from lags and the calendar, and the count over the next `span`."""
    hours = np.arange(series.shape[1])
    totals = np.pad(series.cumsum(axis=1), ((0, 0), (1, 0)))

    def count(start: int, end: int) -> np.ndarray:
        known = (hours + start >= 0) & (hours + end <= len(hours))
        ends, starts = ((hours + offset).clip(0, len(hours)) for offset in (end, start))
        return np.where(known, totals[:, ends] - totals[:, starts], np.nan)

    columns = [count(-lag, 1 - lag) for lag in (1, 2, 3)]
    columns += [count(-back, 0) for back in (6, 24, 72, 168, 672)]
    columns += [count(-lag, span - lag) for lag in (24, 48, 168, 336, 504, 672)]
    week = np.broadcast_to(week_hours[: len(hours)], series.shape)
    return np.stack([*columns, week % 24, week // 24], axis=-1), count(0, span)


def boosted(series: np.ndarray, week_hours: np.ndarray, asked: np.ndarray, span: int) -> list:
    """One model for all series, trained anew each week on what was known by then."""
    inputs, outcomes = features(series, week_hours, span)
    found, (rows, hours) = np.zeros((len(asked), 4)), asked.T
    every = int(np.clip(np.ptp(hours) // LEAST_REFITS, 24, max(REFIT_EVERY, np.ptp(hours) // 12)))
    objectives = [{"objective": "poisson"}]
    objectives += [{"objective": "quantile", "alpha": level} for level in (0.5, 0.05, 0.95)]
    for start in range(hours.min(), hours.max() + 1, every):
        past = slice(max(start - 4 * CONTEXT, 0), start - span + 1)
        x, y = inputs[:, past].reshape(-1, inputs.shape[2]), outcomes[:, past].ravel()
        kept = np.random.default_rng(0).permutation(len(y))[:30_000]
        due = (hours >= start) & (hours < start + every)
        for column, objective in enumerate(objectives if due.any() and y[kept].any() else ()):
            options = {"learning_rate": 0.05, "num_leaves": 15, "verbosity": -1, "num_threads": 1}
            model = lightgbm.train(options | objective, lightgbm.Dataset(x[kept], y[kept]), 200)
            found[due, column] = model.predict(inputs[rows[due], hours[due]]).clip(0)
    return found.tolist()


def main() -> None:
    torch.set_num_threads(1)
    task = json.loads(Path(sys.argv[1]).read_text())
    series = np.array(task["series"], float)
    week_hours, asked = np.array(task["week_hours"]), np.array(task["asked"])
    trees = {name: boosted(series, week_hours, asked, span) for name, span in HORIZONS.items()}
    print(json.dumps({"Chronos-2": chronos(series, asked), "LightGBM": trees}))


if __name__ == "__main__":
    main()
