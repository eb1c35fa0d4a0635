"""Evaluating a Stable-Baselines3 model as it trains, and writing to its logger."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from rlci.wrappers.arguments import Arguments
from rlci.wrappers.interval_log import IntervalLog, Record
from rlci.wrappers.sb3.recorder import Locals
from rlci.wrappers.schedule import EvaluationSchedule


class ModelSchedule(EvaluationSchedule):
    """The `EvaluationSchedule` of a model. A callback calls the `on_` methods."""

    def __init__(self, model: BaseAlgorithm, arguments: Arguments) -> None:
        self._model = model
        gamma = getattr(model, "gamma", 1.0)  # ARS maximizes the undiscounted return
        super().__init__(arguments, model, None, model.env, gamma)

    def on_training_start(self) -> None:
        """Prepare for a call of `learn`. Each call earns its own budget of evaluation steps."""
        model = self._model
        has_other_env = model.env is not self._training_env
        if has_other_env:
            self._training_env = model.env
            self.evaluator = self._make_evaluator(self._monitor)
        if has_other_env or model.num_timesteps == 0:  # `learn` has just reset the environments
            self.episodes.abandon()
        self.start(steps_to_learn(model))

    def on_step(self, step: Locals, steps: int) -> None:
        """Take the model's latest step, and count the `steps` that it has taken since the last."""
        if "dones" in step:  # ARS does not show its steps
            rewards, dones, infos = (step[name] for name in ("rewards", "dones", "infos"))
            if normalizer := self._model.get_vec_normalize_env():
                rewards = normalizer.get_original_reward()
            slots, truncated = np.flatnonzero(dones).tolist(), np.zeros(len(dones), bool)
            for slot in slots:
                truncated[slot] = infos[slot].get("TimeLimit.truncated", False)
            self.episodes.add_steps(rewards, np.asarray(dones, bool) & ~truncated, truncated)
            for slot in slots:
                self.episodes.report_from(slot, infos[slot])
        self.advance(steps, may_evaluate=self._model._n_updates > 0)

    def on_new_weights(self) -> None:
        """Do nothing, since an evaluation reads the weights when it is due."""

    def end_training(self) -> None:
        """Make the final evaluation, unless the last one has just stopped the training."""
        if self.reached or self.error:
            self.evaluator.close()
        else:
            self.finish()
            self.reached = False

    def _policy_version(self) -> object:
        return self._model._n_updates


def steps_to_learn(model: BaseAlgorithm) -> int:
    """The steps that the present call of `learn` has yet to take."""
    return int(model._total_timesteps - model.num_timesteps)


def connect_log(
    log: IntervalLog, model: BaseAlgorithm, write: Callable[[Record, int], None]
) -> None:
    """Have `log` call `write`, and know the TensorBoard files of the model's present logger."""
    outputs = model.logger.output_formats
    boards = [each.writer for each in outputs if isinstance(each, TensorBoardOutputFormat)]
    log.connect(write, boards, lambda: model.num_timesteps)


@contextmanager
def separate_row(logger: Logger, steps: int) -> Iterator[None]:
    """Dump only what is recorded in the block.

    The model's own numbers, such as "train/loss", stay in the logger for the model's next row, and
    for other callbacks that read them there.
    """
    tables: list[dict] = [logger.name_to_value, logger.name_to_count, logger.name_to_excluded]
    waiting = [{k: v for k, v in table.items() if not k.startswith("rlci/")} for table in tables]
    for table in tables:
        table.clear()
    try:
        yield
        logger.record("time/total_timesteps", steps, exclude="tensorboard")
        logger.dump(steps)
    finally:
        for table, entries in zip(tables, waiting, strict=True):
            table.clear()
            table.update(entries)
