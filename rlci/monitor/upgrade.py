"""The monitor's fields of format version 1, in today's form."""

from rlci.core.archive import Fields
from rlci.core.options import Options
from rlci.core.protocol import Evidence, View
from rlci.core.run import Run
from rlci.methods.checks.evidence import AssumptionEvidence
from rlci.methods.path.evidence import Caveat, PathEvidence, PathView
from rlci.methods.tabular.evidence import ModelEvidence, ModelView


def snapshot_fields(old: Fields) -> Fields:
    """A snapshot held a reading and counts, each or None."""
    views: list[View] = [PathView(old["reading"])] if old["reading"] else []
    views += [ModelView(old["counts"])] if old["counts"] else []
    return {"steps": old["steps"], "views": views, "learner": old["learner"]}


def monitor_fields(old: Fields) -> Fields:
    """A monitor held the description of its run, and both kinds of evidence, side by side."""
    problem, tracker = old["problem"], old["tracker"]
    options = Options(
        method=getattr(tracker, "method", "bootstrap") if tracker else "plugin",
        policy=problem and problem.policy,
        reward_range=problem and problem.reward_range,
        history=old["snapshots"].points,
    )
    # The notes of an estimator were about its undetermined columns, and change with them.
    is_caveat = old["undetermined"] is not None
    run = Run(
        old["targets"],
        options,
        gamma=problem and problem.gamma,
        temperature=problem.temperature if problem else 0.0,
        notes=() if is_caveat else old["notes"],
        **{name: old[name] for name in ("path_doubt", "data_doubt", "grid", "probes", "settings")},
    )
    evidence: list[Evidence] = []
    if tracker:
        path = PathEvidence(run, tracker)
        path.caveat = Caveat(run.path_doubt, old["undetermined"], old["notes"] if is_caveat else ())
        path.visited = old["visited"]
        evidence.append(path)
    if old["counts"]:
        evidence += filter(None, [ModelEvidence(old["counts"]), AssumptionEvidence.open(run)])
    return old | {"run": run, "evidence": evidence, "planned": None}
