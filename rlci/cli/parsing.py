"""Reading the text of flags."""

import ast
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from rlci.agents import EpsilonGreedy
from rlci.core.arguments import check_count
from rlci.core.layout import Layout
from rlci.core.options import read_numbers
from rlci.core.spaces import FiniteSpace
from rlci.core.step_size import StepSize
from rlci.core.targets import Targets
from rlci.core.types import TargetList
from rlci.logs.spelling import find_label

_PLAIN_AGENT_FLAGS = ("gamma", "temperature", "radius", "obey_masks")


def count(flag: str, text: str, minimum: int = 0) -> int:
    """A whole number, which may be written as 1e6 or 1_000_000."""
    try:
        number = float(text)
    except ValueError:
        raise ValueError(
            f"{flag} takes a whole number, such as 100000 or 1e6; got {text!r}"
        ) from None
    return check_count(flag, int(number) if number.is_integer() else number, minimum)


def numbers(flag: str, text: str) -> list[float]:
    """Numbers separated by commas."""
    try:
        return list(read_numbers(text))
    except ValueError:
        raise ValueError(f"{flag} takes numbers separated by commas, got {text!r}") from None


def environment(env_id: str, pairs: Sequence[str] | None) -> dict[str, Any]:
    """The environment's arguments. A module named in `env_id` may be in the current folder."""
    if ":" in env_id:
        _import_from_current_folder()
    arguments = {}
    for pair in pairs or ():
        key, found, text = pair.partition("=")
        if not found or not key.strip().isidentifier():
            raise ValueError(f"--env-kwarg takes KEY=VALUE, such as is_rainy=True; got {pair!r}")
        words = {"true": True, "false": False, "yes": True, "no": False, "none": None, "null": None}
        try:
            value = words[text.lower()] if text.lower() in words else ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError):
            value = text
        if key.strip() in arguments:
            warnings.warn(f"--env-kwarg gave {key} twice; only the last one counts", stacklevel=1)
        arguments[key.strip()] = value
    return arguments


def wrapper(text: str) -> Callable[[gym.Env], gym.Env]:
    """A function that applies the wrapper `module.Class` or `module.Class(keyword=value)`."""
    name, parenthesis, rest = text.partition("(")
    try:
        call = ast.parse(f"wrapper({rest}" if parenthesis else "wrapper()", mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise SyntaxError
        keywords = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
    except (SyntaxError, ValueError):
        raise ValueError(
            "--wrapper takes MODULE.CLASS, or one with keywords of plain values, such as "
            f"'gymnasium.wrappers.FrameStackObservation(stack_size=4)'; got {text!r}"
        ) from None
    _import_from_current_folder()
    try:
        return partial(_apply_wrapper, name, pkgutil.resolve_name(name.strip()), keywords)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(
            f"cannot import --wrapper {name} ({error}); give its module too, such as "
            "gymnasium.wrappers.FlattenObservation"
        ) from None


def _apply_wrapper(
    name: str, wrap: Callable[..., gym.Env], keywords: dict[str, object], env: gym.Env
) -> gym.Env:
    try:
        wrapped = wrap(env, **keywords)
    except Exception as error:  # A wrapper may refuse an environment with any kind of error.
        raise ValueError(
            f"--wrapper {name} failed ({type(error).__name__}: {error}); check its keywords, "
            "and the order of the wrappers"
        ) from error
    if not isinstance(wrapped, gym.Env):
        raise ValueError(
            f"--wrapper {name} gives no Gymnasium environment; for the wrappers of a VecEnv use "
            "--frame-stack and --vec-normalize"
        )
    return wrapped


def _import_from_current_folder() -> None:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def agent_options(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `make_agent`, from those of the agent's flags that were given."""
    options = {name: flags[name] for name in _PLAIN_AGENT_FLAGS if flags.get(name) is not None}
    if text := flags.get("step_size"):
        schedule = numbers("--step-size", text.removesuffix(",visit"))
        if len(schedule) > 2:
            raise ValueError(f"--step-size takes SCALE,EXPONENT, such as 10,0.55; got {text!r}")
        options["step_size"] = schedule[0]
        if len(schedule) == 2:
            options["step_size"] = StepSize(*schedule, per_visit=text.endswith(",visit"))
    if text := flags.get("behavior"):
        name, _, epsilon = text.partition(":")
        if name == "epsilon-greedy" and epsilon:
            options["behavior"] = _epsilon_greedy(epsilon)
        else:
            options["behavior"] = text if text[0].isalpha() else numbers("--behavior", text)
    return options


def _epsilon_greedy(text: str) -> EpsilonGreedy:
    first, *decay = numbers("--behavior", text)
    if len(decay) not in (0, 2):
        raise ValueError(f"--behavior takes epsilon-greedy:EPSILON[,FINAL,STEPS], got {text!r}")
    if not decay:
        return EpsilonGreedy(first)
    return EpsilonGreedy(first, final=decay[0], decay_steps=check_count("STEPS", decay[1], 1))


def targets(texts: Sequence[str] | None, layout: Layout, actions: FiniteSpace) -> TargetList:
    """Targets from STATE,ACTION, where a state or an action may have several coordinates."""
    if not texts:
        return None
    parsed = [_target(text, layout, actions) for text in texts]
    if layout.is_table and "mean" not in texts:
        return parsed
    names = [text if text == "mean" else f"Q({text})" for text in texts]
    return dict(zip(names, parsed, strict=True))


def _target(text: str, layout: Layout, actions: FiniteSpace) -> Any:
    if text == "mean":
        return np.full(layout.shape, 1 / Targets(layout).check_size())
    spaces = (layout.states, actions)
    if any(space and space.names for space in spaces):
        state, _, action = text.rpartition(",")
        return find_label(layout.states, state), find_label(actions, action)
    coordinates = numbers("--target", re.sub(r"[()\[\]]", "", text))
    cut = len(coordinates) - len(actions.shape)
    if cut < 1 or (layout.states and cut != len(layout.states.shape)):
        states = layout.states or "the observation's numbers"
        raise ValueError(f"--target takes STATE,ACTION, {states} and {actions}; got {text!r}")
    parts = (coordinates[:cut], coordinates[cut:])
    try:
        return tuple(
            space.from_coordinates(part) if space else np.array(part)
            for space, part in zip(spaces, parts, strict=True)
        )
    except ValueError as error:
        raise ValueError(f"--target {text}: {error}") from None
