"""Advice in the words of the command line.

The library's notes and errors name Python keywords, as in `gamma=0` or `state="none"`, and never
flags. They put the user's own text, such as a column's name, in quotes, where nothing is changed.
"""

import re
from collections.abc import Collection, Sequence
from contextvars import ContextVar

#: The flags of the command that is running.
FLAGS: ContextVar[Collection[str]] = ContextVar("flags", default=())
#: The arguments that the user typed for it.
ARGUMENTS: ContextVar[Sequence[str]] = ContextVar("arguments", default=())

#: The flags that are not spelled as their keyword is.
_OTHER_SPELLINGS = {"columns": "--column", "targets": "--target", "score_range": "--return-range"}
#: Advice that has no keyword in Python, and how it reads in a command with a flag for it.
_PHRASES = {
    "--steps": ("[Tt]rain for longer", r"\g<0> (--steps)"),
    "--off-policy": (r"\brlci\.off_policy_value\b", "--off-policy"),
}
_QUOTED = r"""(?: '(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*" ) (?!\w)"""
#: Quoted text and calls such as `interval(level=0.9)` are matched first, so that they stay as they
#: are. A keyword must stand alone, so that a folder such as `runs/seed=1/` stays too.
_KEPT_OR_KEYWORD = re.compile(
    rf"""(?<![^\s(]) {_QUOTED} | \w\([^()]*\)
    | (?<![^\s(]) (?P<keyword>[a-z_]+) = (?P<value> True | False | -?\d+(?:\.\d+)? | {_QUOTED} )?
      (?= [.,;:?)]* (?:\s|$) )""",
    re.VERBOSE,
)


def with_flags(text: str) -> str:
    """`text` with each `keyword=value` as `--flag value`, if the running command has that flag."""
    for flag, (phrase, replacement) in _PHRASES.items():
        if flag in FLAGS.get():
            text = re.sub(phrase, replacement, text)
    return _KEPT_OR_KEYWORD.sub(_as_flag, text)


def _as_flag(match: re.Match[str]) -> str:
    keyword, value = match["keyword"], match["value"] or ""
    # Messages give paths without quotes, and the folders of a sweep have names such as gamma=0.9.
    if not keyword or any(match[0] in re.split(r"[/\\ ]", each) for each in ARGUMENTS.get()):
        return match[0]
    prefix = "--no-" if value == "False" else "--"
    spellings = (prefix + keyword.replace("_", "-"), _OTHER_SPELLINGS.get(keyword))
    if (flag := next((each for each in spellings if each in FLAGS.get()), None)) is None:
        return match[0]
    if value in ("", "True", "False"):
        return flag
    return f"{flag} " + re.sub(r'^"([\w./-]+)"$', r"\1", value)  # A shell needs no quotes there.
