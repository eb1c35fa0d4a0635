"""Logs with known answers, for the tests of reading them."""

import functools
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd

import rlci

CORE = ["state", "action", "reward", "next_state", "terminated"]
TIMESTEPS = 1_000 * np.arange(1, 9)


def evaluations(seed=0, episodes=25, timesteps=TIMESTEPS):
    results = np.random.default_rng(seed).normal(100, 10, (len(timesteps), episodes))
    results[2] += 30
    return {"timesteps": timesteps, "results": results, "ep_lengths": results.astype(int)}


@functools.cache
def _lake_rows(episodes, limit, seed):
    env, rows = gym.make("FrozenLake-v1", max_episode_steps=limit), []
    env.action_space.seed(seed)
    env.reset(seed=seed)
    env.unwrapped.initial_state_distrib = np.bincount([0, 0, 2, 9, 14], minlength=16) / 5
    for episode in range(episodes):
        state, step, is_over = env.reset()[0], 0, False
        while not is_over:
            reached, reward, *ends, _ = env.step(action := int(env.action_space.sample()))
            rows.append((episode, step, state, action, reward - 0.125, reached, *ends))
            state, step, is_over = reached, step + 1, any(ends)
    return rows


def lake_log(episodes=300, limit=1_000, seed=0):
    """Whole episodes with four start states, and every column that a log may have."""
    return pd.DataFrame(
        _lake_rows(episodes, limit, seed), columns=["episode", "step", *CORE, "truncated"]
    )


def interleaved(log, streams=3, seed=0):
    """The same episodes, run `streams` at a time at uneven speeds."""
    pauses = pd.Series(np.random.default_rng(seed).exponential(size=len(log)))
    return log.iloc[np.argsort(pauses.groupby(log.episode % streams).cumsum().to_numpy())]


def quietly(source, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rlci.LogWarning)
        return rlci.analyze(source, **keywords)


def outcomes(monitor):
    """The visits and the reward sum of each (state, action, next state or None)."""
    (keys, rows), (states, actions) = monitor.counts.seen(), monitor.layout.spaces()
    return {
        (
            states.value(pair // actions.size),
            actions.value(pair % actions.size),
            None if reached < 0 else states.value(reached),
        ): (row[0], round(row[0] * row[1] + row[2], 6))
        for (pair, reached), row in zip(keys.tolist(), rows.tolist(), strict=True)
    }


def outcomes_of(log):
    """The same, straight from a data frame."""
    found = {}
    for state, action, reward, reached, ended in log[CORE].itertuples(index=False):
        visits, total = found.get(key := (state, action, None if ended else reached), (0, 0.0))
        found[key] = (visits + 1, total + reward)
    return {key: (visits, round(total, 6)) for key, (visits, total) in found.items()}


def starts(monitor):
    begun, states = monitor.evidence[0].starts, monitor.layout.states
    return dict(zip(map(states.value, begun.states.tolist()), begun.counts.tolist(), strict=True))


def starts_of(log):
    return log[log.step == 0].state.value_counts().to_dict()


def use_small_blocks(monkeypatch, rows=150):
    monkeypatch.setattr("rlci.logs.formats.files.CHUNK_BYTES", 2_048)
    monkeypatch.setattr("rlci.logs.tables.MIN_BLOCK_ROWS", rows)
    monkeypatch.setattr("rlci.logs.formats.arrays.BLOCK_ROWS", rows)
    monkeypatch.setattr("rlci.logs.formats.arrow.BLOCK_ROWS", rows)
