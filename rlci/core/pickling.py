"""Pickling for objects that extend another library's: Gymnasium wrappers and SB3 callbacks."""

import warnings
from typing import Any, ClassVar

from rlci.core.stateful import (
    VERSION,
    Fields,
    UnpicklingHooks,
    added_attributes,
    check_pickle_version,
    default_reduction,
    rlci_class,
)

#: Where a Gymnasium wrapper keeps what users may set on it, and its subclass's recorded arguments.
GYMNASIUM_SETTINGS = ("_action_space", "_observation_space", "_metadata", "_saved_kwargs")


class PickledByArguments:
    """An object that is pickled as its constructor's arguments and its progress so far.

    Unpickling calls the constructor and then `_restore`. A pickle therefore names only public
    keywords and `Stateful` objects, and the object's other attributes may change between releases.
    Attributes that the user or the user's subclass added are kept as well.

    Attributes:
        _arguments: Every argument of rlci's constructor, by name. That constructor sets it.
        _derived: The attributes that this class sets, beyond those of its bases. Any attribute
            that is not declared is the user's. Those of Gymnasium's wrappers are declared here.
    """

    _arguments: Fields
    _derived: ClassVar[tuple[str, ...]] = ("_arguments", "env", "_cached_spec", *GYMNASIUM_SETTINGS)

    def _progress(self) -> Any:
        """What has been gathered since construction, as a `Stateful` object or None."""
        return None

    def _restore(self, progress: Any) -> None:
        """Carry on from `progress`, without calling the user's half-unpickled functions."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        default = default_reduction(self)
        if type(self).__setstate__ is not PickledByArguments.__setstate__:
            return default  # A user's subclass may do its own pickling.
        attributes = default[2]
        added = added_attributes(attributes, rlci_class(self))
        added |= {name: attributes[name] for name in GYMNASIUM_SETTINGS if name in attributes}
        return *default[:2], (VERSION, self._arguments, self._progress(), added)

    def __copy__(self) -> Any:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __setstate__(self, state: tuple | Fields) -> None:
        if isinstance(state, dict):
            state = UnpicklingHooks.wrapper_state(self, state)
        version, arguments, progress, added = state
        check_pickle_version(version)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The original object has already given these warnings.
            rlci_class(self).__init__(self, **arguments)  # type: ignore[misc]
        if progress is not None:
            self._restore(progress)
        vars(self).update(added)
