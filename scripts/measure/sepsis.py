"""Measure policy values on ICU-Sepsis (`pip install icu-sepsis`), for docs/validation."""

import argparse
from functools import cache

import numpy as np
import pandas as pd
from counted import monitor_of
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row

from rlci.core.data import TERMINAL, Transitions

PATIENT_STATES, SURVIVAL, EPISODES = 713, 714, 20_000


class Sepsis:
    """The package's dynamics, sampled for all episodes side by side."""

    def __init__(self):
        from icu_sepsis import ICUSepsisEnv

        env = ICUSepsisEnv()
        self.moves, self.start = env.dynamics["tx_mat"], env.dynamics["d_0"]
        self.clinicians = env.expert_policy
        self.states, self.actions = self.clinicians.shape
        joint = (self.clinicians[:, :, None] * self.moves)[:PATIENT_STATES].reshape(
            PATIENT_STATES, -1
        )
        state, self._outcome = np.nonzero(joint)
        self._ladder = state + (joint / joint.sum(1, keepdims=True)).cumsum(1)[state, self._outcome]

    def value(self, policy):
        """The exact chance of survival under `policy`."""
        step = np.einsum("sa,sat->st", policy, self.moves)[:PATIENT_STATES]
        system = np.eye(PATIENT_STATES) - step[:, :PATIENT_STATES]
        return self.start[:PATIENT_STATES] @ np.linalg.solve(system, step[:, SURVIVAL])

    def episodes(self, count, seed):
        """The clinicians' steps, a time step at a time."""
        random, elapsed, parts = np.random.default_rng(seed), 0, []
        states, streams = random.choice(self.states, count, p=self.start), np.arange(count)
        while len(states):
            drawn = self._outcome[
                np.searchsorted(self._ladder, states + random.random(len(states)))
            ]
            actions, reached = np.divmod(drawn, self.states)
            alive = reached < PATIENT_STATES
            parts.append(
                (
                    states * self.actions + actions,
                    np.where(alive, reached, TERMINAL),
                    1.0 * (reached == SURVIVAL),
                    np.full(len(states), elapsed),
                    streams,
                )
            )
            states, streams, elapsed = reached[alive], streams[alive], elapsed + 1
        steps = Transitions(*map(np.concatenate, zip(*parts, strict=True)))
        return steps.part(np.argsort(steps.streams, kind="stable"))


@cache
def task():
    sepsis = Sepsis()
    return sepsis, sepsis.value(sepsis.clinicians)


def one_run(seed):
    sepsis, truth = task()
    steps = sepsis.episodes(EPISODES, seed)
    monitors = (
        monitor_of(steps, sepsis.states, sepsis.actions, 1.0, return_range=ends)
        for ends in (None, (0, 1))
    )
    results = [monitor.policy_value("behavior") for monitor in monitors]
    mean = steps.rewards.sum() / EPISODES
    width = 1.96 * np.sqrt(mean * (1 - mean) / EPISODES)
    rows = [(each.status == "ok", truth in each, each.half_width) for each in results]
    return [*rows, (True, abs(mean - truth) <= width, width)]


def write_log(path, seed):
    sepsis = task()[0]
    steps = sepsis.episodes(EPISODES, seed)
    state, action = np.divmod(steps.pairs, sepsis.actions)
    columns = {"episode": steps.streams, "state": state, "action": action, "reward": steps.rewards}
    pd.DataFrame(columns | {"terminated": steps.next_states == TERMINAL}).to_csv(path, index=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes")
    parser.add_argument("--log", help="only write the first run's episodes to this CSV file")
    options = parser.parse_args()
    if options.log:
        return write_log(options.log, options.seed)
    seeds = range(options.seed, options.seed + options.runs)
    runs = np.array(Parallel(options.jobs)(map(delayed(one_run), seeds)), float)
    print_header("interval", "ok %", "ok cover %", "median half-width", "largest")
    names = ('`policy_value("behavior")`', "the same, with `return_range=(0, 1)`", "the plain mean")
    for name, (ok, held, width) in zip(names, runs.transpose(1, 2, 0), strict=True):
        widths = (f"{each(width):.4f}" for each in (np.median, np.max))
        print_row(name, f"{100 * ok.mean():.0f}", format_share(held * ok, ok), *widths)


if __name__ == "__main__":
    main()
