"""Measure `off_policy_value` beside the bootstrap; docs/validation/off-policy.md has the output.

True values score the intervals here. No interval uses them.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from printing import format_share, print_header, print_row
from scipy.special import expit
from scipy.stats import norm

import rlci

RESAMPLES, TRUTH_ROWS = 1_000, 4_000_000


def bandit(least, rows, generator, is_new=False):
    """The logging policy favors action 1 in high contexts, where the new one favors action 0."""
    context = generator.random(rows)
    logging = np.clip(expit(20 * (context - 0.5)), least, 1 - least)
    new = np.where(context > 0.5, 0.1, 0.9)
    action = generator.random(rows) < (new if is_new else logging)
    reward = generator.random(rows) < np.where(action, 0.8 - 0.6 * context, 0.2 + 0.6 * context)
    log = log_of(np.arange(rows), reward, *(np.where(action, p, 1 - p) for p in (logging, new)))
    return log.assign(context=context, action=1 * action)


def clicks(rows, generator, is_new=False):
    """Ten items that are shown uniformly, with click rates from 1% to 3%."""
    new = np.arange(1, 11) / 55
    item = generator.choice(10, rows, p=new if is_new else None)
    reward = generator.random(rows) < np.linspace(0.01, 0.03, 10)[item]
    return log_of(np.arange(rows), reward, np.full(rows, 0.1), new[item])


def control(steps, is_continuous, episodes, generator, is_new=False):
    """A noisy position that pays when it is high. The new policy pushes it up more often."""
    position, columns = generator.standard_normal(episodes), []
    for _ in range(steps):
        if is_continuous:
            push = generator.normal(0.5 * is_new, 1, episodes)
            logging, new = norm.pdf(push), norm.pdf(push, 0.5)
        else:
            up = [0.3 + 0.4 * expit(-position), 0.5 + 0.4 * expit(-position)]
            push = np.where(generator.random(episodes) < up[is_new], 1, -1)
            logging, new = (np.where(push > 0, p, 1 - p) for p in up)
        position = 0.8 * position + 0.3 * push + 0.3 * generator.standard_normal(episodes)
        columns.append((np.arange(episodes), expit(2 * position), logging, new))
    return log_of(*(np.ravel(column, "F") for column in zip(*columns, strict=True)))


def survival(episodes, generator, is_new=False):
    """Each step pays 1, and the careful action ends the episode less often, so it lasts longer."""
    alive, columns = np.arange(episodes), []
    while len(alive):
        is_careful = generator.random(len(alive)) < (0.8 if is_new else 0.6)
        logging, new = (np.where(is_careful, p, 1 - p) for p in (0.6, 0.8))
        columns.append((alive, np.ones(len(alive)), logging, new))
        alive = alive[generator.random(len(alive)) > np.where(is_careful, 0.02, 0.3)]
    return log_of(*map(np.concatenate, zip(*columns, strict=True)))


def log_of(episode, reward, propensity, new):
    columns = {"episode": episode, "reward": reward.astype(float), "propensity": propensity}
    return pd.DataFrame(columns | {"new": new})


def simulated_tasks():
    """Yield each task's name, its sampler, and the true values of both policies."""
    tasks = {
        "bandit, least propensity 0.1": (partial(bandit, 0.1), [300, 5_000]),
        "bandit, least propensity 0.001": (partial(bandit, 0.001), [300, 5_000]),
        "clicks": (clicks, [5_000]),
        "5 steps": (partial(control, 5, False), [200, 2_000]),
        "5 steps, densities": (partial(control, 5, True), [2_000]),
        "20 steps": (partial(control, 20, False), [200, 2_000]),
        "survival, of any length": (survival, [200, 2_000]),
        "100 steps": (partial(control, 100, False), [500]),
    }
    generator = np.random.default_rng(2**32)
    for name, (sample, sizes) in tasks.items():
        count = 100 * TRUTH_ROWS // len(sample(100, generator))
        truths = [sample(count, generator, is_new).reward.sum() / count for is_new in (True, False)]
        for size in sizes:
            yield f"{name}, n = {size:,}", partial(sample, size), *truths


def sepsis_tasks():
    """The new policy follows the optimal one at a share of its steps, and else the clinicians."""
    from sepsis import PATIENT_STATES, SURVIVAL, Sepsis

    sepsis = Sepsis()
    values, clinicians = np.eye(sepsis.states)[SURVIVAL], sepsis.clinicians
    for _ in range(300):
        q = np.where(clinicians > 0, sepsis.moves @ values, -1)
        values[:PATIENT_STATES] = q.max(axis=1)[:PATIENT_STATES]
    best = np.eye(sepsis.actions)[q.argmax(axis=1)]

    def sample(new, generator):
        steps = sepsis.episodes(5_000, generator)
        probabilities = (policy.ravel()[steps.pairs] for policy in (clinicians, new))
        return log_of(steps.streams, steps.rewards, *probabilities)

    for share in (0.05, 0.2, 1.0):
        new = (1 - share) * clinicians + share * best
        truths = sepsis.value(new), sepsis.value(clinicians)
        yield f"ICU-Sepsis, {share:.0%} optimal, n = 5,000", partial(sample, new), *truths


def bootstrap(log, generator):
    """The percentile bootstrap of the episodes' per-decision weighted returns."""
    weights = (log.new / log.propensity).groupby(log.episode).cumprod()
    sums = (weights * log.reward).groupby(log.episode).sum().to_numpy()
    means = sums[generator.integers(len(sums), size=(RESAMPLES, len(sums)), dtype=np.int32)].mean(1)
    return np.quantile(means, [0.025, 0.975])


def measure_coverage(tasks, options):
    print_header(
        *("log", "held %", "width", "ok %", "unverified %", "ok and wrong %"),
        *("gain held %", "bootstrap: held %", "width"),
    )
    for name, sample, truth, behavior in tasks:
        generator, runs = np.random.default_rng(options.seed), []
        for _ in range(options.runs):
            log = sample(generator)
            value = rlci.off_policy_value(log, "new")
            gain = rlci.off_policy_value(log, "new", minus_behavior=True)
            low, high = bootstrap(log, generator)
            is_ok = value.status == "ok"
            shares = [is_ok, value.status == "unverified", is_ok and truth not in value]
            shares += [truth in value, truth - behavior in gain, low <= truth <= high]
            runs.append([value.high - value.low, high - low, *shares])
        width, its_width, *shares = np.transpose(runs)
        statuses = (f"{100 * each.mean():.1f}" for each in shares[:3])
        held, gain_held, its_held = (format_share(each) for each in shares[3:])
        widths = [f"{np.median(each):.3g}" for each in (width, its_width)]
        print_row(name, held, widths[0], *statuses, gain_held, its_held, widths[1])


def measure_open_bandit(folder, generator):
    """Thompson sampling ignores the context, so its probabilities are its shares of each slot."""
    print_header(
        "campaign", "policy", "own clicks %", "from the other's log %", "bootstrap %", "ESS"
    )
    for campaign in sorted(path.name for path in (folder / "random").iterdir()):
        logs = {
            name: pd.read_csv(folder / name / campaign / f"{campaign}.csv")
            for name in ("random", "bts")
        }
        shares = logs["bts"].groupby("position").item_id.value_counts(normalize=True)
        shown = pd.MultiIndex.from_frame(logs["random"][["position", "item_id"]])
        targets = {
            "random": logs["random"].propensity_score[0],
            "bts": shares.reindex(shown, fill_value=0).to_numpy(),
        }
        for name, other in (("random", logs["bts"]), ("bts", logs["random"])):
            own = rlci.mean_interval(logs[name].click, (0, 1))
            value = rlci.off_policy_value(other, targets[name], reward="click", reward_range=(0, 1))
            log = log_of(other.index, other.click, other.propensity_score, targets[name])
            cells = [
                f"{100 * each.estimate:.2f} ({100 * each.low:.2f} to {100 * each.high:.2f})"
                for each in (own, value)
            ]
            low, high = 100 * bootstrap(log, generator)
            size = f"{value.effective_sample_size:,.0f}, `{value.status}`"
            print_row(campaign, name, *cells, f"{low:.2f} to {high:.2f}", size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sepsis", action="store_true", help="only ICU-Sepsis (icu-sepsis)")
    parser.add_argument("--obd", type=Path, help="only the folder obd/ of st-tech/zr-obp")
    options = parser.parse_args()
    if options.obd:
        measure_open_bandit(options.obd, np.random.default_rng(options.seed))
    else:
        measure_coverage(sepsis_tasks() if options.sepsis else simulated_tasks(), options)


if __name__ == "__main__":
    main()
