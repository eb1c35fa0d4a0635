"""Print measurements as Markdown tables, with a standard error beside each share."""

import numpy as np

from rlci.studies.coverage import pooled_share


def format_share(hits, totals=None):
    """The percentage `sum(hits) / sum(totals)`, from one count of each for every run.

    Without `totals`, each run counts once.
    """
    hits = np.asarray(hits, float)
    pooled, error = pooled_share(hits, np.ones(len(hits)) if totals is None else totals)
    return "-" if np.isnan(pooled) else f"{100 * pooled:.1f} ± {100 * error:.1f}"


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))
