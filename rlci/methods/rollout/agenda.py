"""Which probes and actions an evaluation is about."""

from dataclasses import dataclass

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.methods.rollout.probe import Place, same


@dataclass(frozen=True, eq=False)
class Agenda(Stateful, kind="rollout_agenda"):
    """What is rolled out. It stays fixed over a run.

    Attributes:
        places, observations, masks: Each probe, what it shows, and which of the finite
            actions it allows, if the environment says.
        targets: The number of each target's place, and its action or None for the policy's own.
            Without any, the only entry is the value of the start.
        actions: The numbering of the actions, if they are finite.
    """

    places: list[Place]
    observations: list[Observation]
    masks: list[np.ndarray | None]
    targets: list[tuple[int, Action]]
    actions: FiniteSpace | None

    def place_number(self, place: Place) -> int | None:
        """The number of `place`, if it is among `places`."""
        return next((n for n, each in enumerate(self.places) if same(each, place)), None)

    def target_number(self, place: Place, action: Action) -> int | None:
        """The number of a target, if it is among `targets`."""
        number = self.place_number(place)
        found = (
            n for n, (at, own) in enumerate(self.targets) if at == number and same(own, action)
        )
        return next(found, None)

    def choices(self, number: int) -> dict[int, Action]:
        """The actions that place `number` allows, by their numbers."""
        if self.actions is None:
            raise ValueError(
                "best_actions needs finite actions; compare two with difference(probe, a, b)"
            )
        mask = self.masks[number]
        allowed = range(self.actions.size) if mask is None else np.flatnonzero(mask).tolist()
        return {each: self.actions.value(each) for each in allowed}

    def rivals(self, place: Place) -> dict[int, int] | None:
        """The target for each action that `place` allows, if all have one."""
        if (number := self.place_number(place)) is None:
            return None
        found = {n: self.target_number(place, each) for n, each in self.choices(number).items()}
        return (
            {n: at for n, at in found.items() if at is not None}
            if None not in found.values()
            else None
        )
