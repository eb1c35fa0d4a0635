"""Coverage of `rlci.benchmark`'s intervals on real scores, beside rliable's method.

    python scripts/measure/aggregate_coverage.py DATA pools|rliable|tasks|curves

DATA holds clones of eloialonso/iris, danijar/dreamerv3, facebookresearch/drqv2 and google/dopamine.
A pool is one algorithm's runs on a suite. Each draw takes a few runs of each task from it, with
replacement, and the pool's own statistic is the truth.
"""

import gzip
import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from rlci.methods.returns import aggregates

DRAWS, RESAMPLES, SEEDS = 1000, 1000, (3, 5, 10)
Pool = list[np.ndarray]


def read_pools(data: Path) -> dict[str, Pool]:
    """The normalized final scores on each task, for each "suite-algorithm" of 20 or more tasks."""

    def iris(name: str):
        return json.loads((data / f"iris/results/data/{name}.json").read_text())

    low, high, pools = iris("RANDOM"), iris("HUMAN"), {}
    for name in ("SPR", "DrQ(eps)"):
        pools[f"iris-{name}"] = {
            game: (np.array(scores) - low[game][0]) / (high[game][0] - low[game][0])
            for game, scores in iris(name).items()
        }
    pools["iris-CURL"] = dict(list(pd.DataFrame(iris("CURL_10_evals")).groupby("game").HNS))

    baselines = yaml.safe_load((data / "dreamerv3/baselines.yaml").read_text())
    reference = baselines["atari57_gamer"] | baselines["dmlab30"]
    for path in sorted(data.glob("dreamerv3/scores/*.json.gz")):
        pool = pools[path.name.removesuffix(".json.gz")] = defaultdict(list)
        for run in json.loads(gzip.decompress(path.read_bytes())):
            curve = pd.Series(run["ys"], dtype=float).dropna()
            zero, one = reference.get(run["task"], (0, 1000))
            pool[run["task"]].append(
                (curve.tail(max(len(curve) // 10, 1)).mean() - zero) / (one - zero)
            )

    for game, (zero, one) in baselines["atari57_gamer"].items():
        name = game.removeprefix("atari_").replace("_", "")
        if (path := data / f"dopamine/baselines/atari/data/{name}.json").exists():
            rows = pd.read_json(path).query("Agent in ('DQN', 'C51', 'Rainbow', 'IQN')")
            rows["run"] = (rows.Iteration == 0).cumsum()
            finals = rows.query("Iteration >= 179").groupby(["Agent", "run"]).Value.mean()
            for agent, scores in finals.groupby("Agent"):
                pools.setdefault(f"dopamine-{agent}", {})[game] = (scores - zero) / (one - zero)

    finals = read_drqv2(data).sort_values("frame").groupby(["task", "seed"]).episode_reward.last()
    pools["drqv2-drqv2"] = dict(list((finals / 1000).groupby("task")))
    return {
        name: [np.array(pool[task]) for task in sorted(pool)]
        for name, pool in pools.items()
        if len(pool) >= 20 and min(map(len, pool.values())) >= 3
    }


def read_drqv2(data: Path) -> pd.DataFrame:
    return pd.concat(map(pd.read_csv, sorted(data.glob("drqv2/curves/*.csv"))))


def truths(pool: Pool, rival: Pool | None = None) -> dict[str, float]:
    """The statistics of the whole pool, by their definitions."""
    scores, means = np.concatenate(pool), [runs.mean() for runs in pool]
    weights = np.concatenate([np.full(len(runs), 1 / len(runs) / len(pool)) for runs in pool])
    order = np.argsort(scores)
    middle = np.diff(np.clip(np.append(0, weights[order].cumsum()), 0.25, 0.75))
    true = {
        "iqm": 2 * middle @ scores[order],
        "mean": np.mean(means),
        "median": np.median(means),
        "optimality_gap": weights @ np.maximum(1 - scores, 0),
    }
    if rival:
        signs = [np.sign(a[:, None] - b).mean() for a, b in zip(pool, rival, strict=True)]
        true["win rate"] = (np.mean(signs) + 1) / 2
        true |= {f"{name} difference": true[name] - value for name, value in truths(rival).items()}
    return true


def draw(pool: Pool, seeds: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    return np.stack([rng.choice(runs, (draws, seeds)) for runs in pool], axis=1)


def our_bounds(scores: np.ndarray, others: np.ndarray | None) -> dict[str, tuple]:
    found = {name: statistic(scores) for name, statistic in aggregates.STATISTICS.items()}
    if others is not None:
        for name, statistic in aggregates.STATISTICS.items():
            found[f"{name} difference"] = found[name] - statistic(others)
        found["win rate"] = aggregates.share_won(scores, others)
    return {name: each.bounds(0.95) for name, each in found.items()}


def bootstrap_bounds(
    scores: np.ndarray, others: np.ndarray, resamples: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The stratified percentile bootstrap of one table of tasks x runs, which is rliable's."""
    tasks, runs = scores.shape
    picks, other_picks = rng.integers(runs, size=(2, resamples, tasks, runs))
    sample = scores[np.arange(tasks)[:, None], picks]
    ordered, cut = np.sort(sample.reshape(resamples, -1)), tasks * runs // 4
    wins = (np.sign(scores[:, :, None] - others[:, None, :]) + 1) / 2
    slots = runs * np.arange(resamples * tasks).reshape(resamples, tasks, 1)
    own, other = (
        np.bincount((slots + each).ravel(), minlength=each.size).reshape(each.shape).swapaxes(0, 1)
        for each in (picks, other_picks)
    )
    statistics = {
        "iqm": ordered[:, cut : tasks * runs - cut].mean(axis=1),
        "mean": ordered.mean(axis=1),
        "median": np.median(sample.mean(axis=2), axis=1),
        "optimality_gap": 1 - np.minimum(ordered, 1).mean(axis=1),
        "win rate": (own @ wins * other).sum(axis=(0, 2)) / tasks / runs**2,
    }
    return dict(
        zip(statistics, np.quantile([*statistics.values()], [0.025, 0.975], 1).T, strict=True)
    )


def held(bounds, truth) -> np.ndarray:
    return (bounds[0] <= truth) & (truth <= bounds[1])


def rival_of(name: str, pools: dict[str, Pool]) -> Pool | None:
    """The next algorithm on the same suite."""
    suite = [each for each in pools if each.split("-")[0] == name.split("-")[0]]
    return pools[suite[(suite.index(name) + 1) % len(suite)]] if len(suite) > 1 else None


def each_pool(data: Path, rng: np.random.Generator) -> pd.DataFrame:
    """Coverage in percent. The profile's is the lowest at seven thresholds."""
    pools, rows = read_pools(data), {}
    for name, pool in pools.items():
        rival = rival_of(name, pools)
        true = truths(pool, rival)
        thresholds = np.quantile(np.concatenate(pool), [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
        shares = np.mean([(runs > thresholds[:, None]).mean(axis=1) for runs in pool], axis=0)
        for seeds in SEEDS:
            scores = draw(pool, seeds, DRAWS, rng)
            bounds = our_bounds(scores, rival and draw(rival, seeds, DRAWS, rng))
            row = {key: held(bounds[key], true[key]).mean() for key in bounds}
            profile = aggregates.share_above(scores, thresholds).bounds(0.95)
            row["profile"] = held(profile, shares[:, None]).mean(axis=1).min()
            rows[name, len(pool), seeds] = row
    return 100 * pd.DataFrame(rows).T.rename_axis(["pool", "tasks", "seeds"])


def beside_rliable(data: Path, rng: np.random.Generator) -> pd.DataFrame:
    """Coverage and median width of both methods, on the same draws."""
    pools, rows = read_pools(data), {}
    for name in ("iris-SPR", "iris-DrQ(eps)", "dmc_vision-drqv2"):
        pool, rival = pools[name], rival_of(name, pools)
        true = truths(pool, rival)
        for seeds in SEEDS:
            scores, others = (draw(each, seeds, DRAWS, rng) for each in (pool, rival))
            ours = our_bounds(scores, others)
            theirs = [
                bootstrap_bounds(*tables, RESAMPLES, rng)
                for tables in zip(scores, others, strict=True)
            ]
            for key in theirs[0]:
                both = {"rlci": ours[key], "rliable": np.array([each[key] for each in theirs]).T}
                row = rows[name, seeds, key] = {}
                for method, bounds in both.items():
                    row[f"{method} holds"] = 100 * held(bounds, true[key]).mean()
                    row[f"{method} width"] = np.median(bounds[1] - bounds[0])
    return pd.DataFrame(rows).T


def few_tasks(data: Path, rng: np.random.Generator) -> pd.DataFrame:
    """Mean coverage over random sets of a few tasks, in percent."""
    pools, rows = read_pools(data), []
    for name in (
        "iris-SPR",
        "iris-DrQ(eps)",
        "dmc_vision-curl",
        "dmc_vision-drqv2",
        "dopamine-DQN",
    ):
        pool, rival = pools[name], rival_of(name, pools)
        for tasks in (2, 3, 5, 10, 15):
            for _ in range(10):
                chosen = rng.choice(len(pool), tasks, replace=False)
                own, other = ([each[task] for task in chosen] for each in (pool, rival))
                true = truths(own, other)
                for seeds in (2, 3, 5, 14, 30):
                    scores, others = (draw(each, seeds, 100, rng) for each in (own, other))
                    found = {key: each(scores) for key, each in aggregates.STATISTICS.items()}
                    found["win rate"] = aggregates.share_won(scores, others)
                    row = {"tasks": tasks, "seeds": seeds}
                    for key, each in found.items():
                        row[key] = 100 * held(each.bounds(0.95), true[key]).mean()
                    rows.append(row)
    return pd.DataFrame(rows).groupby(["tasks", "seeds"]).mean()


def curves(data: Path, rng: np.random.Generator) -> pd.DataFrame:
    """DrQ-v2's first 49 evaluations: coverage of each step, and of a simultaneous band."""
    frame = read_drqv2(data).query("0 < frame < 1e6")
    wide = frame.pivot_table("episode_reward", ["task", "seed"], "frame").dropna() / 1000
    pool = [runs.to_numpy() for _, runs in wide.groupby("task")]
    true = pd.DataFrame([truths([runs[:, step] for runs in pool]) for step in range(wide.shape[1])])
    rows = {}
    for seeds in SEEDS:
        scores = np.moveaxis(draw(pool, seeds, DRAWS // 4, rng), -1, 1)
        for name, statistic in aggregates.STATISTICS.items():
            found, truth = statistic(scores), true[name].to_numpy()
            each, band = found.bounds(0.95), found.bounds(1 - 0.05 / len(truth))
            rows[seeds, name] = {
                "a step holds": 100 * held(each, truth).mean(),
                "the whole band holds": 100 * held(band, truth).all(axis=1).mean(),
                "its width over a step's": np.median((band[1] - band[0]) / (each[1] - each[0])),
            }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parts = {"pools": each_pool, "rliable": beside_rliable, "tasks": few_tasks, "curves": curves}
    print(parts[sys.argv[2]](Path(sys.argv[1]), np.random.default_rng(1)).round(3).to_string())
