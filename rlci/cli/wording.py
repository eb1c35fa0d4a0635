"""Advice in the words of the command line. The library's notes and errors name Python keywords."""

import re
from collections.abc import Collection
from contextvars import ContextVar

#: The flags of the command that is running.
FLAGS: ContextVar[Collection[str]] = ContextVar("flags", default=())

#: The flags that are not spelled as their keyword is.
_OTHER_SPELLINGS = {"columns": "--column", "targets": "--target", "score_range": "--return-range"}
#: A call such as `interval(level=0.9)` is matched first, so that it stays Python. A keyword must
#: stand alone, so that a folder such as `runs/seed=1/` stays the user's own text.
_CALL_OR_KEYWORD = re.compile(
    r"""\w\([^()]*\)
    | (?<![^\s(]) (?P<keyword>[a-z_]+) =
      (?: True | (?P<quote>["']) (?P<text>[^"'\s]+) (?P=quote) | (?P<number>-?\d+(?:\.\d+)?) )?
      (?= [.,;:)]* (?:\s|$) )""",
    re.VERBOSE,
)


def with_flags(text: str) -> str:
    """`text` with each `keyword=value` as `--flag value`, if the running command has that flag."""

    def as_flag(match: re.Match[str]) -> str:
        keyword = match["keyword"] or ""
        spellings = ("--" + keyword.replace("_", "-"), _OTHER_SPELLINGS.get(keyword))
        flag = next((each for each in spellings if each in FLAGS.get()), None)
        return " ".join(filter(None, [flag, match["text"], match["number"]])) if flag else match[0]

    if "--steps" in FLAGS.get():  # In Python, the user's own loop sets the length of training.
        text = re.sub("[Tt]rain for longer", r"\g<0> (--steps)", text)
    return _CALL_OR_KEYWORD.sub(as_flag, text)
