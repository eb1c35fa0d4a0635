"""The roles of a transition log's columns, and the names by which they are usually known."""

from collections.abc import Sequence
from functools import cache

from rlci.logs.tables import plain_name

MAIN_ROLES = ("state", "action", "reward", "next_state")
#: These hold a label, which may have several parts.
LABEL_ROLES = ("state", "action", "next_state")
#: Any of these shows where one episode ends and the next begins.
EPISODE_ROLES = ("terminated", "truncated", "episode", "step", "episode_start")

#: The usual names of each role's column, as `plain_name` gives them. Plurals are accepted too.
USUAL_NAMES = {
    "state": "state obs observation s st currentstate",
    "action": "action act a at",
    "reward": "reward rew r rt",
    "next_state": "nextstate nextobs nextobservation newstate newobs statenext obsnext "
    "observationnext s' state' sprime snext nexts s2 sp st1 ns",
    "terminated": "terminated terminal termination isterminal term",
    "truncated": "truncated truncation timeout timelimittruncated",
    "episode": "episode episodeid episodeindex episodeidx episodenumber ep eps epsid epid "
    "trajectory trajectoryid traj trajid game gameid",
    "step": "step t timestep stepid stepindex stepidx stepnumber episodestep stepinepisode",
    "episode_start": "episodestart isfirst",
    "stream": "envid envindex envidx env worker workerid workerindex run runid seed agentid "
    "agentindex",
    "mask": "actionmask infoactionmask infosactionmask",
    "propensity": "propensity propensities propensityscore pscore behaviorprob behaviourprob "
    "behaviorprobability behaviourprobability loggingprob loggingprobability actionprob "
    "actionprobability logpropensity behaviorlogprob behaviourlogprob actionlogp actionlogprob "
    "infosactionlogprob logprob logp",
}


def columns_named(names: Sequence[str], usual: str) -> list[int]:
    """The columns with one of the space-separated `usual` names. The first name has priority."""
    plain = list(map(plain_name, names))
    for accepted in map(_with_plurals, (usual.partition(" ")[0], usual)):
        if not accepted.isdisjoint(plain):
            return [position for position, name in enumerate(plain) if name in accepted]
    return []


def usual_columns(names: Sequence[str], role: str) -> tuple[list[int], bool]:
    """The columns with a usual name of `role`, and whether they are the parts of one label."""
    usual = USUAL_NAMES[role]
    if role in ("stream", "propensity"):  # These are listed in the order of their usual names.
        return [found for word in usual.split() for found in columns_named(names, word)], True
    if (found := columns_named(names, usual)) or role not in LABEL_ROLES:
        return found, False
    # A label may also be a record, whose fields are columns such as "state/x" and "state/y".
    parents = [name.partition("/")[0] if "/" in name and "[" not in name else "" for name in names]
    found = sorted(columns_named(parents, usual), key=lambda position: names[position])
    return found, len({parents[position] for position in found}) == 1


@cache
def _with_plurals(words: str) -> set[str]:
    return {word + plural for word in words.split() for plural in ("", "s" * (len(word) > 2))}
