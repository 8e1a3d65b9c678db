"""Names and ids as they appear in messages and on a screen."""

import difflib
import re
from collections.abc import Iterable, Sequence

# Control characters, the marks that reorder text or end a line, and bytes that were not text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey instead of show."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def quoted(text: object, longest: int = 60) -> str:
    """Quote a cell for a message, cut short if it is long."""
    text = str(text)
    return f"'{printable(text[:longest])}{'...' * (len(text) > longest)}'"


def listed(names: Sequence[object], most: int = 12) -> str:
    """Join names for a message, counting those past the first few."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(quoted(name) for name in names[:most]) + more


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `name` is most likely a slip for, if any is close."""
    folded = {choice.casefold()[:200]: choice for choice in choices}
    close = difflib.get_close_matches(name.casefold()[:200], folded, n=1)
    return folded[close[0]] if close else None
