"""TEMPORARY: the evaluator's coming interface over the present one."""

from typing import NamedTuple

from rlci.evaluation import evaluator as present

if hasattr(present.Evaluator, "evaluate"):
    from rlci.evaluation.evaluator import *  # noqa: F403
    from rlci.evaluation.evaluator import AnyEnv, RolloutTargets, TrainingReturns, check_rollouts
    from rlci.methods.rollout.policy import Restore
    from rlci.wrappers.sb3 import __name__ as _  # noqa: F401
else:
    from rlci.evaluation.plans import check_rollouts  # noqa: F401
    from rlci.evaluation.policies import AnyEnv, prepare  # noqa: F401
    from rlci.evaluation.targets import RolloutTargets  # noqa: F401
    from rlci.methods.rollout.arena import Restore  # noqa: F401

    TrainingReturns = NamedTuple("TrainingReturns", [("a", object), ("b", object), ("c", object)])  # noqa

    class Evaluator(present.Evaluator):  # noqa
        def __init__(
            self,
            policy,
            env,
            gamma,
            options,
            *,
            values=None,
            training_env=None,
            targets=None,
            probes=None,
            restore=None,
            seed=0,
            jobs=None,
            resume=None,
        ):
            if hasattr(policy, "learn"):
                from rlci.wrappers.sb3.members import refuse_training_env

                refuse_training_env(policy, env)
            policy, env = prepare(policy, env, gamma, False, None)
            probes = 4 if probes is None else probes
            super().__init__(
                policy,
                env,
                gamma,
                options,
                targets,
                probes,
                restore,
                seed,
                resume,
                values=values,
                jobs=jobs,
            )

        def least_cost(self, rollouts, length, total):  # noqa
            return super().least_cost() or 60 * (length or 100)

        def evaluate(self, steps, rollouts, *, budget, progress, seen):  # noqa
            self.look(steps, rollouts, budget=budget, progress=progress)
