"""Give rlci transitions that were simulated as arrays, which is far quicker than stepping."""

import gymnasium as gym
from scipy import sparse

import rlci
from rlci.core.layout import Layout
from rlci.core.options import Problem
from rlci.methods.tabular.bounds import Confidence
from rlci.methods.tabular.intervals import PlugIn


def monitor_of(steps, states, actions, gamma, **facts):
    """A monitor that has been given the `Transitions` in `steps`."""
    layout = Layout.of_spaces(gym.spaces.Discrete(states), gym.spaces.Discrete(actions))
    monitor = rlci.Monitor(layout, problem=Problem(gamma, **facts), history=0)
    monitor.feed(steps)
    return monitor


def whole_table(counts, states, gamma):
    """The plug-in intervals for all of Q*, without the checks of the assumptions."""
    every_pair = sparse.eye_array(states * counts.actions, format="csr")
    return PlugIn(counts, Problem(gamma)).interval(every_pair, Confidence(0.95))
