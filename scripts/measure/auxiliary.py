"""Measure the GLM, beside statsmodels, and LoRA; docs/validation/regression.md has the output."""

import argparse
from functools import partial

import numpy as np
import statsmodels.api as sm
from printing import format_share, print_header, print_row
from scipy.signal import lfilter

from rlci.auxiliary import GLM, LoRA, markov_logistic_data, markov_lora_data

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
CALLS = ("fit", "partial_fit")


def real_data():
    randhie, fair = sm.datasets.randhie.load_pandas(), sm.datasets.fair.load_pandas()
    for family in ("gaussian", "poisson"):
        yield f"randhie, {family}", family, randhie.exog.to_numpy(), randhie.endog.to_numpy() * 1.0
    yield "fair, logistic", "logistic", fair.exog.to_numpy(), (fair.endog.to_numpy() > 0) * 1.0


def batch_fit(family, X, y):
    return sm.GLM(y, sm.add_constant(X), family=FAMILIES[family]).fit(cov_type="HC0")


def against(batch, results):
    """Each result's distances from the batch fit in its errors, and its widths over the fit's."""
    distances = np.abs([(result.estimate - batch.params) / batch.bse for result in results])
    return distances, np.array([result.half_width / (1.96 * batch.bse) for result in results])


def scores(results, truth):
    """The share that is ok, the coverage of those, and the worst coefficient's at any status."""
    held = np.array([result.covers(truth) for result in results])
    ok = np.array([result.status == "ok" for result in results])
    covered = format_share((held & ok).sum(axis=1), ok.sum(axis=1)) if ok.any() else ""
    return f"{100 * ok.mean():.1f}", covered, f"{100 * held.mean(axis=0).min():.1f}"


def resample(X, y, rows, seed):
    picks = np.random.default_rng(seed).integers(len(y), size=rows)
    return X[picks], y[picks]


def real(seeds):
    """Shuffles show the distance from the batch fit; resamples, for which it is true, coverage."""
    print_header(
        "data",
        "method",
        "distance",
        "width",
        "width over 1.1 %",
        "ok %",
        "ok cover %",
        "worst cover %",
    )
    for name, family, X, y in real_data():
        batch = batch_fit(family, X, y)
        for method in ("plugin", "P5"):
            model = partial(GLM, family, method=method, history=0)
            shuffled = [model(seed=seed).fit(X, y, shuffle=True).interval() for seed in seeds]
            distances, widths = against(batch, shuffled)
            resampled = [model().fit(*resample(X, y, len(y), seed)).interval() for seed in seeds]
            print_row(
                name,
                method,
                f"{np.median(distances):.2f}",
                f"{np.median(widths):.2f}",
                f"{100 * (widths > 1.1).mean():.1f}",
                *scores(resampled, batch.params),
            )


def orders(seeds):
    """The data sets as they are, and resampled to far more rows than the plug-in holds."""
    print_header("rows", "order", "call", "worst distance", "width", "ok %", "ok cover %")
    cases = [(None, "by y", "fit"), (None, "by each column", "fit")]
    cases += [(200_000, "random", "partial_fit")]
    cases += [(200_000, by, call) for by in ("by y", "by each column") for call in CALLS]
    found = {case: [] for case in cases}
    for _, family, X, y in real_data():
        whole = batch_fit(family, X, y)
        for number, seed in enumerate(seeds[: max(10, len(seeds) // 20)]):
            mixed = np.random.default_rng(seed).permutation(len(y))
            data = {None: (X[mixed], y[mixed]), 200_000: resample(X, y, 200_000, seed)}
            batches = {None: whole, 200_000: batch_fit(family, *data[200_000])}
            for rows, by, call in cases:
                A, b = data[rows]
                key = {"random": 0 * b, "by y": b}.get(by, A[:, number // 2 % A.shape[1]])
                order = np.argsort(key * (-1) ** number, kind="stable")
                result = getattr(GLM(family, history=0), call)(A[order], b[order]).interval()
                distances, widths = against(batches[rows], [result])
                ok = result.status == "ok"
                held = (ok & result.covers(whole.params)).sum()
                found[rows, by, call].append(
                    (distances.max(), np.median(widths), ok.size, ok.sum(), held)
                )
    for (rows, by, call), runs in found.items():
        distance, width, entries, ok, held = np.array(runs).T
        print_row(
            f"{rows:,}" if rows else "as shipped",
            by,
            f"`{call}`",
            f"{distance.max():.3f}",
            f"{np.median(width):.2f}",
            f"{100 * ok.sum() / entries.sum():.0f}",
            format_share(held, ok) if rows else "",
        )


def persistent(generator, persistence, *shape):
    """Stationary autoregressions of variance 1 along the first axis."""
    noise = generator.standard_normal(shape)
    noise[1:] *= np.sqrt(1 - persistence**2)
    return lfilter([1], [1, -persistence], noise, axis=0)


def markov(rows, generator):
    X, y, truth = markov_logistic_data(rows, generator)
    return "logistic", X, y, [0, *truth]


def linear(errors, rows, generator):
    X = persistent(generator, 0.85, rows, 2)
    return "gaussian", X, 1 + X @ [1, -1] + errors(generator, rows), [1, 1, -1]


def autoregressive(persistence, rows):
    return partial(linear, lambda generator, n: persistent(generator, persistence, n), rows)


def faint_and_slow(generator, rows):
    return generator.standard_normal(rows) + 0.1 * persistent(generator, 0.99, rows)


def trend_and_spell(generator):
    time = np.linspace(0, 1, 5_000)
    X = np.column_stack([time, abs(time - 0.5) < 0.025])
    return "gaussian", X, X @ [1, 1] + persistent(generator, 0.7, len(time)), [0, 1, 1]


def clusters(generator):
    X, effects = (np.repeat(generator.standard_normal((1_000, k)), 10, axis=0) for k in (2, 1))
    rates = np.exp(X @ [0.3, -0.3] + 0.5 * effects[:, 0] - 0.125)
    return "poisson", X, generator.poisson(rates), [0, 0.3, -0.3]


def logistic(rows, truth, generator, rare=None):
    X = generator.standard_normal((rows, len(truth) - 1))
    if rare:
        X[:, -1] = generator.random(rows) < rare / rows
    return "logistic", X, generator.logistic(size=rows) < truth[0] + X @ truth[1:], truth


SIMULATIONS = {
    "the paper's Markov rows, 2,000": partial(markov, 2_000),
    "the paper's Markov rows, 100,000": partial(markov, 100_000),
    "errors that persist at 0.85, 100,000 rows": autoregressive(0.85, 100_000),
    "at 0.85, 2,000 rows": autoregressive(0.85, 2_000),
    "at 0.99, 20,000 rows": autoregressive(0.99, 20_000),
    "at 0.5, 300 rows": autoregressive(0.5, 300),
    "at 0.1, 2,000 rows": autoregressive(0.1, 2_000),
    "1% of the noise persists at 0.99, 20,000 rows": partial(linear, faint_and_slow, 20_000),
    "errors in a random walk, 5,000 rows": partial(
        linear, lambda generator, rows: generator.standard_normal(rows).cumsum(), 5_000
    ),
    "a trend and one spell of 250 rows, errors at 0.7": trend_and_spell,
    "Poisson, 1,000 clusters of 10 rows": clusters,
    "logistic, 200 rows": partial(logistic, 200, [0, 1, -0.5]),
    "logistic, 50 columns, 2,000 rows": partial(logistic, 2_000, np.linspace(-0.5, 0.5, 51)),
    "0.4% events, 100,000 rows": partial(logistic, 100_000, [-6, 1, 0.5]),
    "a column set in 60 of 100,000 rows": partial(logistic, 100_000, [0, 1, 0.5], rare=60),
}


def simulated(seeds):
    print_header("rows", "ok %", "ok cover %", "worst cover %")
    for name, simulate in SIMULATIONS.items():
        results = []
        for seed in seeds:
            family, X, y, truth = simulate(np.random.default_rng(seed))
            results.append(GLM(family, history=0).fit(X, y).interval())
        print_row(name, *scores(results, np.array(truth)))


def few_events(expected, generator):
    X = np.arange(500)[:, None] < 40
    order = generator.permutation(500)
    return "poisson", X[order], generator.poisson(expected / 40, 500)


def short_spell(generator):
    X = abs(np.arange(5_000)[:, None] - 2_049.5) < 50
    return "gaussian", X, persistent(generator, 0.7, len(X))


def selected(seeds):
    """One coefficient, whose true value is 0, in designs that flag it in most runs."""
    print_header("coefficient", "ok %", "ok cover %", "runs that are ok and miss %")
    designs = {f"a Poisson group that expects {n} events": partial(few_events, n) for n in (4, 7)}
    designs["one spell of 100 of 5,000 rows, errors at 0.7"] = short_spell
    for name, simulate in designs.items():
        data = (simulate(np.random.default_rng(seed)) for seed in seeds)
        results = [GLM(family, history=0).fit(X, y).interval()[1] for family, X, y in data]
        ok, held = np.array([(each.status == "ok", 0 in each) for each in results]).T
        missed = format_share(ok & ~held)
        print_row(name, f"{100 * ok.mean():.1f}", format_share(held & ok, ok), missed)


def rank_two_run(seed):
    generator = np.random.default_rng([2, seed])
    left, right = (np.linalg.qr(generator.standard_normal((side, 2)))[0] for side in (5, 6))
    X, y, truth = markov_lora_data(100_000, seed, product=left * [1.5, 0.8] @ right.T)
    result = LoRA(2, seed=seed, history=0).fit(X, y).interval()
    ok = result.status == "ok"
    return ok.size, ok.sum(), result.covers(truth)[ok].sum()


def lora(seeds):
    entries, ok, held = np.array([rank_two_run(seed) for seed in seeds]).T
    print_header("LoRA", "ok %", "ok cover %")
    print_row("rank 2, 5 by 6", format_share(ok, entries), format_share(held, ok))


def main():
    tables = {table.__name__: table for table in (real, orders, simulated, selected, lora)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="one of the tables")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1_000, help="the first run's seed")
    options = parser.parse_args()
    for name in [options.only] if options.only else tables:
        tables[name](range(options.seed, options.seed + options.runs))


if __name__ == "__main__":
    main()
