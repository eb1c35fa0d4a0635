"""Reading the pickled wrappers and SB3 callbacks of releases 460c166 and d96b863.

Files never held these, so there is no format to migrate. Their attributes are turned into what
today's pickles hold: the constructor's arguments, and the progress so far.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rlci.compat.modules import RELEASED_KINDS
from rlci.compat.pickles import keep_as_it_is, old_fields, rebuilt, users_part
from rlci.core.data import TERMINAL, UNKNOWN, Transitions
from rlci.core.pickling import GYMNASIUM_SETTINGS
from rlci.core.stateful import VERSION, Fields
from rlci.methods.path.chunks import Changes
from rlci.monitor.core import Monitor
from rlci.wrappers.progress import WrapperProgress

_NO_STATE = -1
_FIELDS = ["state", "action", "reached", "reward", "elapsed", "stream", "terminated"]
#: One step in the buffer of d96b863.
_ROW = np.dtype({"names": _FIELDS, "formats": [*"qqqdqq?"]}, align=True)
_OPTIONS = RELEASED_KINDS["options"]["saved"]
#: The attributes that those releases' wrappers and callbacks set. Any other is a user's.
_OWN_ATTRIBUTES = """
    _action_count _action_numbers _adviser _early _early_steps _elapsed _ended _gamma
    _has_mask_method _history _info_every _is_plain _is_training _keeps_autoreset _last_step _log
    _mask_method _may_be_plain _method _mode _network _numbering _options _plan _probe_count _probes
    _reads_masks _recorder _request _resets_itself _resume _reward_range _seed _source _spaces
    _state _state_numbers _state_of _states _stop _table _targets _temperature _unverified _updates
    _values _visited _waiting _wanted _warmup _watched_model _watcher
""".split()  # noqa: SIM905


def current_state(value: object, old: Fields) -> tuple:
    """The state that today's `PickledByArguments` takes, from the `old` attributes of `value`."""
    added = users_part(value, {k: v for k, v in old.items() if k not in _OWN_ATTRIBUTES})
    if "n_calls" in old:
        return VERSION, _callback_arguments(old), _callback_progress(old), added
    added |= {name: old[name] for name in GYMNASIUM_SETTINGS if name in old}
    return VERSION, _wrapper_arguments(old), _wrapper_progress(old), added


def _options(options: object, *, without: tuple[str, ...]) -> Fields:
    fields = old_fields(options)
    return {name: fields[name] for name in _OPTIONS if name not in without}


def _callback_arguments(old: Fields) -> Fields:
    if "_request" not in old:  # 460c166
        stop = old_fields(old["_stop"]) if old["_stop"] else {}
        return {
            "targets": old["_wanted"],
            "method": old["_method"],
            "warmup": old["_warmup"],
            "probes": old["_probe_count"],
            "until_half_width": stop.get("half_width"),
            "level": vars(old["_log"])["_level"],
            "log_every": vars(old["_log"])["_every"],
            "reward_range": old["_reward_range"],
            "history": old["_history"],
            "resume": old["_resume"],
        }
    targets, options, probes, log, resume = _items(old["_request"])
    arguments = _options(options, without=("replicates",))
    arguments |= {"targets": targets, "log_every": vars(log)["_every"], "resume": resume}
    if probes is not None:
        arguments["probes"] = probes
    if old["_plan"] is not None:
        names = ("eval_env", "eval_share", "rollouts", "restore", "seed")
        arguments |= zip(names, _items(old["_plan"]), strict=True)
    return arguments


def _callback_progress(old: Fields) -> Monitor | None:
    """The statistics of a callback that has been used, which only cloudpickle could pickle."""
    # In d96b863 a separate object, the watcher, held them.
    owner = vars(old["_watcher"]) if old.get("_watcher") else old
    return _flushed(vars(owner["_recorder"])) if owner.get("_recorder") else owner.get("_monitor")


def _items(named_tuple: Any) -> tuple:
    return tuple(getattr(named_tuple, "tuple_items", named_tuple))


def _wrapper_arguments(old: Fields) -> Fields:
    arguments = {"env": old["env"], "resume": old["_resume"]}
    if "_options" not in old:  # 460c166 read its settings from those recorded for the spec.
        return old["_saved_kwargs"] | arguments
    arguments |= _options(old["_options"], without=("replicates", "until_half_width"))
    names = ("gamma", "values", "targets", "temperature", "unverified", "info_every", "seed")
    return arguments | {name: old[f"_{name}"] for name in names} | {"state": old["_state_of"]}


def _wrapper_progress(old: Fields) -> WrapperProgress:
    if "_states" in old:
        states = old["_states"]
        elapsed = old.get("_elapsed", np.full(len(states), UNKNOWN))
        ended = old.get("_ended", states == _NO_STATE)
    else:
        states = np.array([_NO_STATE if old.get("_state") is None else old["_state"]])
        elapsed, ended = np.array([old.get("_elapsed", UNKNOWN)]), np.zeros(1, bool)
    progress = WrapperProgress(None, states, elapsed, ended, tuple(old.get("_visited", ())))
    if old["_recorder"] is None:
        progress.waiting = old.get("_waiting")
        return progress
    recorder = vars(old["_recorder"])
    progress.monitor = _flushed(recorder)
    progress.masks, progress.error = recorder.get("allowed", {}), recorder.get("_error")
    progress.samples = getattr(recorder["sampler"], "__dict__", {}).get("_samples", 0)
    if "_numbers" in (numbering := getattr(old.get("_numbering"), "__dict__", {})):
        progress.labels = list(numbering["_numbers"])
    if old.get("_adviser") is not None:
        progress.explorer = rebuilt(vars(old["_adviser"])["_explorer"])
    return progress


def _flushed(recorder: Any) -> Monitor:
    """The recorder's monitor, after taking the steps that were still in the recorder's buffer."""
    monitor: Monitor = recorder["monitor"]
    keep_as_it_is(monitor)
    if recorder["sampler"] is not None and not monitor.failure:
        _flush_path(monitor, vars(recorder["sampler"]))
    transitions = _buffered_transitions(monitor, recorder)
    if transitions is not None:
        monitor.feed(transitions)
    else:
        monitor.advance(recorder.get("_counted", recorder.get("_unreported", 0)))
    return monitor


def _flush_path(monitor: Monitor, sampler: Mapping[str, Any]) -> None:
    """Pass on the learner's sampled values: whole rows, or for a large table only their changes."""
    assert monitor.path is not None
    is_rows = "_rows" in sampler
    samples = np.array(sampler["_rows" if is_rows else "_changes"], float)
    if not np.isfinite(samples).all():
        monitor.add_failure(
            f"the learner's values became NaN or infinite after step {monitor.steps:,}; lower its "
            "step size and start again"
        )
    elif is_rows and len(samples):
        monitor.add(monitor.path.from_values(samples))
    elif not is_rows and sampler["_length"]:
        time, entry, value = samples.reshape(-1, 3).T.copy()
        where = time.astype(np.uint32), entry.astype(np.uint32)
        changes = Changes(sampler["_origin"], sampler["_length"], *where, value)
        monitor.add(monitor.path.from_changes(changes))


def _buffered_transitions(monitor: Monitor, recorder: Fields) -> Transitions | None:
    if recorder.get("_pairs"):  # 460c166
        pairs, reached = (np.array(recorder[name], np.int64) for name in ("_pairs", "_next_states"))
        return Transitions(pairs, reached, np.array(recorder["_rewards"], float))
    if not recorder.get("rows"):
        return None
    rows = np.frombuffer(bytes(recorder["rows"]), _ROW)
    states, actions = (space.size for space in monitor.layout.spaces())
    reached = np.where(rows["terminated"], 0, rows["reached"])
    is_valid = np.isfinite(rows["reward"])
    for numbers, size in ((rows["state"], states), (reached, states), (rows["action"], actions)):
        is_valid &= (numbers >= 0) & (numbers < size)
    if not is_valid.all() and not recorder["_error"]:
        step = monitor.steps + int(is_valid.argmin()) + 1
        recorder["_error"] = (
            f"step {step:,} could not be recorded: its reward is not finite, or its observation "
            "or action is outside the environment's spaces"
        )
    return Transitions(
        rows["state"] * actions + rows["action"],
        np.where(rows["terminated"], TERMINAL, reached),
        rows["reward"],
        rows["elapsed"],
        rows["stream"] if rows["stream"].any() else None,
    ).part(is_valid)
