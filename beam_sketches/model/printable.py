"""Users' text in a form that is safe to show."""

import unicodedata

#: Unicode's control, format and surrogate characters, and its line and paragraph separators.
_HIDDEN_CATEGORIES = {"Cc", "Cf", "Cs", "Zl", "Zp"}
#: These are part of the spelling of emoji and of Persian.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """The text with control and invisible characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(map(_shown, text))


def _shown(letter: str) -> str:
    if unicodedata.category(letter) in _HIDDEN_CATEGORIES and letter not in _JOINERS:
        return ascii(letter).strip("'")
    return letter


def plural(count: int, noun: str) -> str:
    """Such as "1 forget" and "7,778 forgets"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
