"""Notes: the sentences that come with a result, typed so that programs need not parse them."""

from collections.abc import Iterable

#: Says how to read a result. A plain string among the notes counts as this kind.
INFO = "info"
#: Says that the result may not be the number that the user means. A summary opens with it.
WARNING = "warning"
#: Says that an estimate is too high on average, because its policy was picked on the same data.
SELECTION = "selection"
#: Says what a result covers, where it is easily misread without that. A summary repeats it.
SCOPE = "scope"


class Note(str):
    """A string that also says what kind of note it is, and which part of it is the remedy.

    As a string it reads `finding`, then `remedy`.

    Attributes:
        finding: What was found, in full sentences.
        kind: One of the kinds above, or the status that the note explains, such as "sparse".
        remedy: What to do about it, in full sentences that make sense without the finding; may be
            empty.
    """

    finding: str
    kind: str
    remedy: str

    def __new__(cls, finding: str, kind: str = INFO, remedy: str = "") -> "Note":
        """Join the two parts into the text that users see."""
        note = super().__new__(cls, f"{finding} {remedy}".strip())
        note.finding, note.kind, note.remedy = str(finding), kind, remedy
        return note

    def __reduce__(self) -> tuple[type["Note"], tuple[str, str, str]]:
        return Note, (self.finding, self.kind, self.remedy)

    @classmethod
    def of(cls, text: str, kind: str = INFO) -> "Note":
        """`text` itself if it is a `Note`, and otherwise a note of `kind` without a remedy."""
        return text if isinstance(text, Note) else cls(text, kind)

    @property
    def headline(self) -> str:
        """The finding as a warning's opening line."""
        return f"Warning: {self.finding}"

    def prefixed(self, prefix: str) -> "Note":
        """The same note after `prefix`, such as a file's name. `prefix + note` is a plain str."""
        return Note(prefix + self.finding, self.kind, self.remedy)


def notes_of_kind(notes: Iterable[str], *kinds: str) -> list[Note]:
    """Those of `notes` that have one of `kinds`, in their order and each only once."""
    return list(dict.fromkeys(note for note in map(Note.of, notes) if note.kind in kinds))
