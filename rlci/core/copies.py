"""Finding the logs or runs that were given twice, which would make the intervals too narrow.

Each log or run has some fingerprints: values that it shares only with a copy of itself, such as
the identity of its file or a hash of its data.
"""

from collections.abc import Hashable, Iterable, Sequence


def find_copies(fingerprints: Iterable[Iterable[Hashable]]) -> dict[int, int]:
    """The position of each item that shares a fingerprint with an earlier one, and that one's."""
    owners: dict[Hashable, int] = {}
    return {
        number: original
        for number, own in enumerate(fingerprints)
        for fingerprint in own
        if (original := owners.setdefault(fingerprint, number)) != number
    }


def refuse_copies(
    fingerprints: Iterable[Iterable[Hashable]],
    names: Sequence[str],
    error: type[ValueError] = ValueError,
) -> None:
    """Raise `error` if two of the items with these `names` share a fingerprint."""
    for copy, original in find_copies(fingerprints).items():
        raise error(
            f"{names[original]} and {names[copy]} hold the same data, in whole or in part, and "
            "counting it twice would make the intervals too narrow; give each once, and give each "
            "run its own callback and seed"
        )
