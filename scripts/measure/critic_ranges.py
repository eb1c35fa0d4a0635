"""Measure `predict_interval`; docs/validation/critic.md holds the output.

The part "pool" plays a pool of episodes once, and draws each evaluation from it. The part "loop"
scores whole calls of `evaluate` on the returns of a plain loop, which shares no code with them.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
from critic_agents import agents, record_of
from printing import format_share, print_header, print_row

import rlci
from rlci.methods.rollout.calibration import calibrate
from rlci.methods.rollout.visited import VisitedStates

EPISODES, FRESH_STATES = 150, 2_000
COLUMNS = ("episodes", "predicted", "returns", "weights", "observations")


def evaluate(setup, seed):
    return rlci.evaluate(**setup, probes=0, rollouts=EPISODES, seed=seed, progress=lambda *_: None)


def play_pool(setup, arguments):
    parts = []
    for number in range(arguments.pool):
        check = evaluate(setup, arguments.seed + number)
        visited = check.monitor.latest_evaluation.episodes.visited
        parts.append(replace(visited, episodes=visited.episodes + number * EPISODES))
    joined = {name: np.concatenate([getattr(each, name) for each in parts]) for name in COLUMNS}
    return VisitedStates(**joined, example=parts[0].example)


def held(result, returns):
    """An unvisited state has no range, and counts as a miss."""
    return (result.status == "ok") & result.covers(returns)


def score_draw(pool, count, has_values, generator):
    """Fit on `count` episodes of the pool, and score on states of the others."""
    chosen = np.sort(generator.choice(np.unique(pool.episodes), count, replace=False))
    is_chosen = np.isin(pool.episodes, chosen)
    own = replace(pool, **{name: getattr(pool, name)[is_chosen] for name in COLUMNS})
    own = replace(own, episodes=np.searchsorted(chosen, own.episodes))
    calibration = calibrate(record_of(own), 0.95)
    chances = pool.weights * ~is_chosen
    fresh = generator.choice(len(chances), FRESH_STATES, p=chances / chances.sum())
    values = pool.predicted[fresh]
    result = calibration.predict_interval(
        pool.observations[fresh], values=values if has_values else None
    )
    hits = held(result, pool.returns[fresh])
    fifths = [hits[rows].mean() for rows in np.array_split(np.argsort(values), 5)]
    width = np.median(result.half_width)
    unvisited = np.mean(result.status == "unvisited")
    return hits.mean(), unvisited, width, width / calibration.error_bound, *fifths


def from_pools(arguments):
    generator, others = np.random.default_rng(arguments.seed), []
    columns = ("held, %", "worst run", "unvisited, %", "half-width", "over `error_bound`")
    print_header("agent", *columns, "largest", "held by fifths of the value, %")
    for name, setup in agents(arguments.zoo):
        pool = play_pool(setup, arguments)

        def scores(count, has_values, runs, pool=pool):
            return np.array([score_draw(pool, count, has_values, generator) for _ in range(runs)]).T

        shares, unvisited, widths, ratios, *fifths = scores(EPISODES, True, arguments.runs)
        print_row(
            name,
            format_share(shares),
            f"{100 * shares.min():.1f}",
            f"{100 * unvisited.mean():.1f}",
            f"{np.median(widths):.3g}",
            f"{np.median(ratios):.2g}",
            f"{ratios.max():.3g}",
            ", ".join(f"{100 * each.mean():.0f}" for each in fifths),
        )
        variants = [scores(n, has, arguments.runs // 4) for n, has in ((20, True), (150, False))]
        others.append([name, *(f"{format_share(x[0])} ({np.median(x[2]):.3g})" for x in variants)])
    print_header("agent", "20 episodes", "150 episodes, without the critic")
    for row in others:
        print_row(*row)


def plain_loop(setup, episodes, seed):
    """Each episode's observations up to the time limit, and the return that followed each."""
    policy, gamma = setup["policy"], setup["gamma"]
    limited = gym.make(setup["env"]) if isinstance(setup["env"], str) else setup["env"]()
    env, limit, played = limited.unwrapped, limited._max_episode_steps, []
    for number in range(episodes):
        observation, seen, rewards = env.reset(seed=seed + number)[0], [], []
        for _ in range(limit + int(np.log(1e-5) / np.log(gamma))):
            seen.append(observation)
            if hasattr(policy, "predict"):
                action = policy.predict(observation, deterministic=True)[0]
            else:
                action = policy(observation[None])[0]
            observation, reward, has_ended, _, _ = env.step(action)
            rewards.append(reward)
            if has_ended:
                break
        for step in reversed(range(len(rewards) - 1)):
            rewards[step] += gamma * rewards[step + 1]
        played.append((np.array(seen[:limit]), np.array(rewards[:limit])))
    return played


def against_loop(arguments):
    print_header("agent", "steps promised", "held there, %", "held at all steps, %")
    for name, setup in agents(arguments.zoo):
        if name.startswith("SAC"):
            continue  # Its returns include entropy bonuses, which a plain loop does not see.
        played, hits = plain_loop(setup, arguments.fresh, 10**6), []
        for seed in range(arguments.seed + 100, arguments.seed + 100 + arguments.whole):
            check = evaluate(setup, seed)
            window, found = (
                check.monitor.latest_evaluation.episodes.visited.window,
                check.calibration(),
            )
            hits.append([held(found.predict_interval(seen), returns) for seen, returns in played])
        by_episode = [np.mean(each, axis=0) for each in zip(*hits, strict=True)]
        cells = (
            format_share(*np.array([(x[:steps].sum(), len(x[:steps])) for x in by_episode]).T)
            for steps in (window, None)
        )
        print_row(name, f"first {window}" if window else "all", *cells)


PARTS = {"pool": from_pools, "loop": against_loop}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="by default, all")
    parser.add_argument("--zoo", type=Path, help="a copy of DLR-RM/rl-trained-agents")
    parser.add_argument("--pool", type=int, default=7, help="evaluations that make up a pool")
    parser.add_argument("--runs", type=int, default=100, help="evaluations drawn from a pool")
    parser.add_argument("--whole", type=int, default=3, help="evaluations scored on the loop")
    parser.add_argument("--fresh", type=int, default=60, help="episodes of the loop")
    parser.add_argument("--seed", type=int, default=7_000)
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part](options)
