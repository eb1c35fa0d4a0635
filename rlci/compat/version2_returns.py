"""Evaluations of format version 2, which recorded only returns at the run's gamma."""

import numpy as np

from rlci.compat.migrations import TO_VERSION_3
from rlci.core.stateful import Fields, SavedObject

TO_VERSION_3.rename_kind("rollout_agenda", "probe_targets")
TO_VERSION_3.rename_kind("rollout_sample", "return_sample")
TO_VERSION_3.rename("rollout_sample", doubt="problem")
TO_VERSION_3.rename_kind("rollout_round", "evaluation_record")
TO_VERSION_3.add("rollout_evidence", earlier=[])


@TO_VERSION_3.convert("rollout_round")
def _evaluation(old: Fields) -> Fields:
    start, soft_start, samples = old["start"], old["soft_start"], old["samples"]
    count = len(start.fields["returns"])
    if whole := old.get("whole"):
        # A point in a single evaluation's history took its range from the whole evaluation.
        episodes = whole.fields["episodes"].fields
        _take_range(start, episodes["discounted"])
        _take_range(soft_start or start, episodes["learner_returns"])
        for sample, complete in zip(samples, whole.fields["samples"], strict=True):
            _take_range(sample, complete)
    bonuses = "Returns include the entropy bonuses of all steps but the first."
    episodes = {
        "returns": np.full(count, np.nan),
        "lengths": np.full(count, -1),
        "endings": np.where(start.fields["terminated"], "terminated", "cut off"),
        "successes": np.full(count, np.nan),
        "seeds": np.full(count, -1),
        "discounted": start,
        "learner_returns": soft_start or start,
        "learner_note": bonuses if soft_start else "",
    }
    return {
        "episodes": SavedObject("episode_record", episodes),
        "targets": old["agenda"],
        "samples": samples,
        "number": old["look"],
        "is_sequential": old["is_sequential"],
        "check_results": old["tests"],
    }


@TO_VERSION_3.convert("monitor")
def _episode_returns_at_gamma_one(old: Fields) -> Fields:
    """At gamma 1 the recorded returns are those of whole episodes. Only the run knows the gamma."""
    if old["run"].fields["gamma"] == 1:
        views = [view for kept in old["snapshots"].fields["kept"] for view in kept.fields["views"]]
        for record in [*views, *(each.fields.get("latest") for each in old["evidence"])]:
            if isinstance(record, SavedObject) and record.kind == "evaluation_record":
                episodes = record.fields["episodes"].fields
                episodes["returns"] = episodes["discounted"].fields["returns"]
                has_terminated = episodes["endings"] == "terminated"
                episodes["endings"] = np.where(has_terminated, "terminated", "truncated")
    return old


def _take_range(sample: SavedObject, complete: SavedObject) -> None:
    if len(returns := complete.fields["returns"]) and not complete.fields["problem"]:
        sample.fields["seen"] = (float(returns.min()), float(returns.max()))
