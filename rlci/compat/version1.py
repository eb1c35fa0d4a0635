"""The migration from format version 1 to version 2.

Every value here is spelled out as version 2 had it, and must not follow later changes of the code.
"""

import numpy as np

from rlci.compat.migration import Migration
from rlci.core.stateful import Fields, SavedObject

TO_VERSION_2 = Migration(2)

_DEFAULT_OPTIONS = {
    "reward_range": None,
    "return_range": None,
    "legal": "auto",
    "deterministic": False,
    "method": "auto",
    "warmup": "auto",
    "policy": None,
    "level": 0.95,
    "until_half_width": None,
    "anytime": False,
    "planned_steps": None,
    "action_names": None,
    "replicates": 10,
    "history": 32,
}
_AGENTS = ("tabular_q", "soft_q", "linear_q")

TO_VERSION_2.add("interval", legal=None, reached=None, quantity="")
TO_VERSION_2.add("epsilon_greedy", final=None, decay_steps=None)
TO_VERSION_2.add("transition_table", allowed=None)
TO_VERSION_2.add("problem", return_range=None, legal="auto", deterministic=False)
TO_VERSION_2.add(*_AGENTS, _blocked=None, _explorer=None)


@TO_VERSION_2.convert(*_AGENTS)
def _agent(old: Fields) -> Fields:
    return old | {"_grid": _grid(old["_grid"])}


@TO_VERSION_2.convert("callback")
def _callback(old: Fields) -> Fields:
    """A callback held its targets and options in one dict, which was empty once it had started."""
    return old | {"_wanted": old["_options"].get("targets"), "_options": options(old["_options"])}


@TO_VERSION_2.convert("evidence")
def _snapshot(old: Fields) -> Fields:
    """A snapshot held a path's reading and the transition counts, each of them possibly None."""
    views = []
    if old["reading"]:
        views.append(SavedObject("path_view", {"reading": old["reading"], "notes": ()}))
    if old["counts"]:
        views.append(_model("model_view", old["counts"]))
    return {"steps": old["steps"], "views": views, "learner": old["learner"]}


@TO_VERSION_2.convert("monitor")
def _monitor(old: Fields) -> Fields:
    """A monitor held the description of its run, its tracker and its counts side by side."""
    problem = old["problem"].fields if old["problem"] else {}
    tracker, counts = old["tracker"], old["counts"]
    chosen = {
        "method": _method(tracker),
        "policy": problem.get("policy"),
        "reward_range": problem.get("reward_range"),
        "history": old["snapshots"].fields["points"],
    }
    # The notes of an estimator were about its undetermined columns, and change with them.
    is_caveat = old["undetermined"] is not None
    run = {
        name: old[name] for name in ("targets", "path_doubt", "data_doubt", "probes", "settings")
    }
    run |= {
        "options": options(chosen),
        "gamma": problem.get("gamma"),
        "temperature": problem.get("temperature", 0.0),
        "notes": () if is_caveat else old["notes"],
        "grid": _grid(old["grid"]),
    }
    evidence = []
    if tracker:
        caveat = {
            "doubt": old["path_doubt"],
            "undetermined": old["undetermined"],
            "notes": old["notes"] if is_caveat else (),
        }
        path = {name: old[name] for name in ("targets", "tracker", "visited")}
        evidence.append(
            SavedObject("path_evidence", path | {"caveat": SavedObject("caveat", caveat)})
        )
    if counts:
        evidence += [_model("model_evidence", counts), _untested(counts, problem["gamma"])]
    kept = {name: old[name] for name in ("snapshots", "steps", "learner", "failure")}
    return kept | {"run": SavedObject("run", run), "evidence": evidence, "planned": None}


def options(keywords: Fields) -> SavedObject:
    """The options of version 2 among `keywords`, with defaults for the others."""
    fields = {name: keywords.get(name, default) for name, default in _DEFAULT_OPTIONS.items()}
    return SavedObject("options", fields)


def _method(tracker: SavedObject | None) -> str:
    if tracker is None:
        return "plugin"
    return (
        "bootstrap" if tracker.kind == "bootstrap" else tracker.fields["_windows"].fields["method"]
    )


def _grid(old: tuple | None) -> SavedObject | None:
    """A grid was a tuple of its shape and its moves."""
    if old is None:
        return None
    fields = {"shape": old[0], "moves": old[1], "actions": None, "axes": None, "marks": ()}
    return SavedObject("grid", fields)


def _model(kind: str, counts: SavedObject) -> SavedObject:
    """Transition counts, without the start states and action masks that were not yet recorded."""
    none = np.zeros(0, np.int64)
    starts = SavedObject("start_counts", {"states": none, "counts": none})
    masks = SavedObject(
        "mask_table",
        {"states": none, "bits": np.zeros((0, 0), np.uint8), "varied": np.zeros(0, bool)},
    )
    return SavedObject(kind, {"counts": counts, "starts": starts, "masks": masks})


def _untested(counts: SavedObject, gamma: float) -> SavedObject:
    """The data for the checks of the assumptions, which start empty."""
    actions = counts.fields["actions"]
    no_counts = {
        "actions": actions,
        "size": 0,
        "keys": np.zeros((0, 2), np.int64),
        "rows": np.zeros((0, counts.fields["rows"].shape[1])),
    }
    time_blocks = {
        "closed": [],
        "current": SavedObject("transition_counts", no_counts),
        "latest": [],
        "length": 65_536,
        "filled": 0,
    }
    steps = {"stretches": {}, "period": 4_096, "seen": 0, "has_clock": False}
    fields = {
        "samples": [SavedObject("step_sample", steps)],
        "eras": SavedObject("eras", time_blocks),
        "runs": [],
        "actions": actions,
        "gamma": gamma,
        "is_fixed": False,
    }
    return SavedObject("assumption_evidence", fields)
