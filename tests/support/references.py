"""Slow, obvious versions of what the kernels compute: plain sums over all pairs of events."""

import numpy as np
from scipy.stats import gamma

from models.core.events import FEATURE_BINS, feature_bin, hashed


def lives(inputs, ttl_s):
    """For each life of each key: when it ends, and its events as `(time, role, row)`."""
    by_key = {}
    for role, columns in enumerate(inputs):
        for row, (time, key) in enumerate(zip(columns["time"], columns["key"], strict=True)):
            by_key.setdefault(key, []).append((time, role, row))
    for events in by_key.values():
        events.sort()
        breaks = [i for i in range(1, len(events)) if events[i][0] > events[i - 1][0] + ttl_s]
        for first, stop in zip([0, *breaks], [*breaks, len(events)], strict=True):
            yield events[stop - 1][0] + ttl_s, events[first:stop]


def excitation(p):
    """`[from type, to type, rate]`"""
    cross_excitation = np.einsum("vj,kji,ui->vuk", p.source, p.mixing, p.target)
    return cross_excitation + np.eye(len(p.types))[:, :, None] * p.own[:, None, :]


def hawkes_log_likelihood(p, inputs, ttl_s, start, end):
    """Of the first input's events from `start` to `end`, given all before and each life's first."""
    weights, names, total = excitation(p), inputs[0].get("type"), 0.0
    for expiry, events in lives(inputs, ttl_s):
        since, until = max(events[0][0], start), min(expiry, end)
        if until < since:
            continue
        own = [(time, row) for time, role, row in events if role == 0]
        times = np.array([time for time, _ in own])
        types = np.array([0 if names is None else p.types.index(names[row]) for _, row in own], int)
        for index, (time, u) in enumerate(zip(times, types, strict=True)):
            if time >= start and not (index == 0 and events[0][1] == 0):
                earlier = times < time
                kernels = p.rates * np.exp(-np.outer(time - times[earlier], p.rates))
                pace = max(earlier.sum() - 0.7, 0) / (time - times[0] + p.pace_offset_s)
                steady = p.baseline[u] + p.habit[u] * pace
                total += np.log(steady + (weights[types[earlier], u] * kernels).sum())
        fired = np.exp(-np.outer((since - times).clip(0), p.rates))
        fired -= np.exp(-np.outer(until - times, p.rates))
        total -= p.baseline.sum() * (until - since) + (weights[types].sum(axis=1) * fired).sum()
        if len(times):
            ages_s = np.maximum(times, since) - times[0] + p.pace_offset_s
            logs = np.log((until - times[0] + p.pace_offset_s) / ages_s)
            total -= p.habit.sum() * (logs.sum() - 0.7 * logs[0])
    return total


def delay_density(p, ages_s, lifts=1.0):
    return _over_delays(p, gamma.pdf, ages_s, lifts)


def delay_distribution(p, ages_s, lifts=1.0):
    """Like `delay_density`, this integrates to the conversion rate and not to one."""
    return _over_delays(p, gamma.cdf, ages_s, lifts)


def _over_delays(p, function, ages_s, lifts):
    orders = np.arange(1, len(p.delay) + 1)[:, None]
    by_rate = (p.delay * function(ages_s[:, None, None], orders, scale=1 / p.rates)).sum(axis=1)
    return (by_rate * lifts).sum(axis=1)


def click_lifts(p, clicks):
    """`[click, rate]`"""
    effects = p.effects
    weight, none = dict(zip(effects.bins, effects.weights, strict=True)), np.zeros(3)
    keys, lifts = hashed(clicks["key"]) % FEATURE_BINS, []
    for key, device in zip(keys, clicks["feature0"], strict=True):
        score = weight.get(key, none) + weight.get(feature_bin("device", device), none)
        mixture = effects.shares * np.exp(score[1:] @ effects.tilts)
        chance = 1 / (1 + np.exp(-effects.bias - score[0]))
        lifts.append(chance * mixture / mixture.sum() / effects.shares / effects.scale)
    return np.array(lifts)


def conversion_log_likelihood(p, inputs, ttl_s, start, end):
    """Of the conversions given the clicks, where each names a known click or none.

    A click before `start` has lost its features, and counts only for unnamed conversions.
    """
    (clicks, conversions), total = inputs, 0.0
    held = clicks["time"] >= start
    all_lifts = np.where(held[:, None], click_lifts(p, clicks), 1.0)
    for row in np.flatnonzero(held):
        own = conversions["time"][conversions["link"] == clicks["id"][row]]
        lifts, time = all_lifts[[row]], clicks["time"][[row]]
        if len(own):
            total += np.log(p.attributed * delay_density(p, own.min() - time, lifts).sum() + 1e-300)
        total -= p.attributed * delay_distribution(p, end - time, lifts).sum()
    for expiry, events in lives(inputs, ttl_s):
        since, until = max(events[0][0], start), min(expiry, end)
        if until < since:
            continue
        rows = np.array([row for _, role, row in events if role == 0], int)
        times, lifts = clicks["time"][rows], all_lifts[rows]
        for time, role, row in events:
            if role == 1 and time >= start and not conversions["link"][row]:
                densities = delay_density(p, time - times, lifts) * (times < time)
                total += np.log(p.organic + (1 - p.attributed) * densities.sum())
        matured = [delay_distribution(p, at - times, lifts).sum() for at in (since, until)]
        total -= p.organic * (until - since) + (1 - p.attributed) * (matured[1] - matured[0])
    return total


def pair_baselines(p, members):
    """`[sender, receiver]`, without loops."""
    b, rows = p.blocks, p.rows(hashed(members))
    table = (
        np.outer(b.sending[rows], b.receiving[rows]) * b.between[b.block[rows]][:, b.block[rows]]
    )
    return table * (1 - np.eye(len(members)))


def pair_intensities(p, members, messages, time):
    """`[sender, receiver]`, from the messages `(time, sender, receiver)` before that time."""
    base, counts = pair_baselines(p, members), np.zeros((len(members), len(members), len(p.rates)))
    for sent, sender, receiver in messages:
        if sent < time:
            counts[members.index(sender), members.index(receiver)] += np.exp(
                p.rates * (sent - time)
            )
    own, reverse, *of_members = p.weights * p.rates
    sent, received = counts.sum(axis=1), counts.sum(axis=0)
    by_sender, by_receiver = (sent @ a + received @ b for a, b in (of_members[:2], of_members[2:]))
    return (
        base * (1 + (by_sender / base.sum(axis=1))[:, None] + by_receiver / base.sum(axis=0))
        + np.diag(p.blocks.loops[p.rows(hashed(members))])
        + counts @ own
        + (counts @ reverse).T
    )


def pairs_log_likelihood(p, members, messages, start, end):
    total = -(pair_baselines(p, members).sum() + p.blocks.loops[:-1].sum()) * (end - start)
    for time, sender, receiver in messages:
        table = pair_intensities(p, members, messages, time)
        total += np.log(table[members.index(sender), members.index(receiver)])
        total += p.weights.sum(axis=0) @ np.expm1(p.rates * (time - end))
    return total


def topic_intensities(w, posts, before, time, season=0):
    """`[author, topic, network]`, from the first `before` of `posts`."""
    networks = len(w.crossing)
    total = (w.baseline * w.seasons[:, season])[:, None, None] * w.taste[:, :, None]
    total = total * w.presence[:, None]
    for e in np.flatnonzero(posts.times[:before] < time):
        fired = w.rates * np.exp(w.rates * (posts.times[e] - time))
        total += topic_children(w, posts, e, fired, networks)
    return total


def topic_children(w, posts, e, by_rate, networks):
    j, (period, m) = posts.authors[e], divmod(posts.channels[e], networks)
    its, mix = min(m, w.target.shape[1] - 1), np.zeros(w.taste.shape[1])
    mix[posts.topics[e]] = posts.shares[e]
    influence = w.target[period, its] @ w.source[period, its, j]
    by_topic = w.appeal * influence[:, None] * ((mix * w.sway[j]) @ w.between[0, its])
    children = by_topic[:, :, None] * w.crossing[m] * (w.kernel @ by_rate)
    children[j] += np.outer(mix, w.presence[j]) * (w.own @ by_rate)
    return children


def topics_log_likelihood(w, posts, seconds_by_season, end):
    total = -w.baseline[:-1] @ w.seasons[:-1] @ seconds_by_season
    for e, time in enumerate(posts.times):
        table = topic_intensities(w, posts, e, time, posts.seasons[e])
        total += posts.shares[e] @ np.log(
            table[posts.authors[e], posts.topics[e], posts.networks[e]]
        )
        fired = -np.expm1(w.rates * (time - end))
        total -= topic_children(w, posts, e, fired, len(w.crossing))[:-1].sum()
    return total
