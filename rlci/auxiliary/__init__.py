"""Intervals for recursions outside reinforcement learning: GLMs, LoRA and your own."""

from rlci.auxiliary.generators import markov_logistic_data, markov_lora_data
from rlci.auxiliary.glm import GLM
from rlci.auxiliary.lora import LoRA
from rlci.auxiliary.recursion import Recursion

__all__ = ["GLM", "LoRA", "Recursion", "markov_logistic_data", "markov_lora_data"]
