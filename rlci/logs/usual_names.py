"""The usual names of the columns in a table of scores, and of well-known algorithms and tasks."""

import re
from collections.abc import Iterable, Sequence

from rlci.logs.tables import plain_name

#: For each role, patterns of its column's `plain_name`. An earlier pattern has priority.
_COLUMNS = {
    "algorithm": (r"(algorithm|algo?|method)(s|name|id)?", r"(agent|model|policy)(name)?"),
    "task": (r"(task|env|environment|game)(name|id)?|tasks|games|environments",),
    "run": (r"seeds?", r"(random|train(ing)?)seed", r"(run|trial|rep|repeat)(id|name)?|runs"),
    "step": (
        r"(time)?step|timesteps",
        r"(global|env|total|train(ing)?)(time)?steps?|frame|iter(ation)?|epoch|checkpoint|xs",
        r"(?!.*(per|sec|ep(isode)?s?(len|step)))\D*(step|frame|iter|epoch|update)\D*|[xt]",
    ),
    "episode": (r"(episode|ep)(id|index|idx|number|num)?|episodes",),
    "trials": (r"(n|num)?(trials|attempts|rollouts|episodes)",),
    "metric": (r"tag|metric",),
    "score": (
        r"scores?",
        r"(episod(e|ic)|ep|eval|test|final|mean|total)?(returns?|rewards?)",
        r"(is)?success(es|rate)?",
        r"value|ys|results?",
        r"(?!.*(std|min|max|loss|var)).*(return|reward|eprew|score|success).*",
    ),
}
#: A step column with one of this many first patterns is one whatever the order of its rows.
_CERTAIN_STEPS = 2
#: The later patterns of a score also fit other logged values.
_CERTAIN_SCORES = 3
_OTHER_MEASURE = re.compile(
    r"loss|time|length|len|entropy|seconds?|duration|count|mean|avg|average|median|std|stddev|sd"
    r"|se|sem|min|max|low|high|total|n|lr|fps|gamma|error|accuracy|rate"
)
_SETTING = re.compile(
    r"lr|learningrate|gamma|batchsize|entcoef|variant|config|ablation|condition|split|phase|mode"
)
#: These settle whether a name in a path or a header is an algorithm's or a task's.
_WELL_KNOWN = {
    "algorithm": re.compile(
        r"a[23]c|ars|awac|bc|c51|cql|crossq|curl|d4pg|ddpg|d?dqn|dreamer(v\d)?|drq(v2)?|grpo|her"
        r"|impala|iq[ln]|[im]a?ppo|mbpo|d?mpo|muzero|ppg|ppo|qmix|qrdqn|r2d2|rainbow|redq"
        r"|reinforce|sac|sarsa|spr|td3|tdmpc2?|tqc|trpo|vpg|ours|baseline"
    ),
    "task": re.compile(
        r"acrobot|alien|ant|antmaze|asterix|beamrider|bigfish|bipedalwalker|breakout|cartpole"
        r"|coinrun|(half)?cheetah|finger|freeway|frozenlake|hopper|humanoid|lunarlander|maze"
        r"|minigrid|mountaincar|pendulum|pong|qbert|quadruped|reacher|seaquest|spaceinvaders"
        r"|swimmer|walker(2d)?|(task|env|game|level)[-_ ]?\d*"
    ),
}


def columns_for(role: str, names: Sequence[str]) -> list[list[int]]:
    """The positions of the `names` that are usual for `role`, in groups by priority."""
    plain = list(map(plain_name, names))
    return [
        [position for position, name in enumerate(plain) if re.fullmatch(pattern, name)]
        for pattern in _COLUMNS[role]
    ]


def usual_columns(role: str, names: Sequence[str]) -> list[int]:
    """The positions of all `names` that are usual for `role`, the likeliest first."""
    return list(dict.fromkeys(at for group in columns_for(role, names) for at in group))


def has_usual_column(names: Sequence[str]) -> bool:
    """Whether some of `names` is usual for a column in a table of scores."""
    return any(usual_columns(role, names) for role in _COLUMNS if role != "trials")


def is_surely_column(name: str) -> bool:
    """Whether a dict's key is that of a column. "model" and "run" may name an algorithm or task."""
    is_role = bool(re.fullmatch("seeds?|episode|algo(rithm)?|task|env|game", plain_name(name)))
    return is_role or is_surely_step(name) or any(columns_for("score", [name])[:-1])


def is_surely_step(name: str) -> bool:
    """Whether `name` can only mean training progress. "steps" may be an episode's length."""
    return any(columns_for("step", [name])[:_CERTAIN_STEPS])


def names_a_score(name: str) -> bool:
    """Whether `name` is that of a return, a score or a success, and not of a running mean."""
    return any(columns_for("score", [name])[:_CERTAIN_SCORES])


def names_a_setting(name: str) -> bool:
    """Whether rows that differ in the column `name` come from different experiments."""
    return bool(_SETTING.fullmatch(plain_name(name)))


def names_a_measurement(name: str) -> bool:
    """Whether `name` is that of a measurement or a statistic, and so of no algorithm or task."""
    is_known = any(well_known(role, name) for role in _WELL_KNOWN)
    return not is_known and any(map(_OTHER_MEASURE.fullmatch, _words(name)))


def well_known(role: str, name: str) -> frozenset[str]:
    """The words in `name` that are well-known names of an algorithm, or of a task."""
    return frozenset(filter(_WELL_KNOWN[role].fullmatch, _words(name)))


def _words(name: str) -> list[str]:
    return re.findall(r"(?:task|env|game|level)[-_ ]\d+|[^\W_]+", name.casefold())


def role_of_names(names: Iterable[str]) -> str | None:
    """The role of `names`, if they differ in well-known names of algorithms or of tasks."""
    distinct = set(names)
    if sum(bool(re.search(r"-v\d+$", name)) for name in distinct) > len(distinct) / 2:
        return "task"  # These are Gymnasium's ids.
    found = [role for role in _WELL_KNOWN if len({well_known(role, n) for n in distinct}) > 1]
    # Names such as "ppo_pong" are taken for algorithms, because those are never pooled.
    return found[0] if found else None
