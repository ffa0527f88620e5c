"""The ways a run ends early. Each carries one message that a user can act on."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in what the user gave: exit status 2, and no traceback.

    ``key`` is the dotted experiment key at fault, if there is one; the file and line are added from it.
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class RunError(RuntimeError):
    """A failure while running whose message says all that is known: exit status 1."""


@contextmanager
def blaming(key: str | None) -> Iterator[None]:
    """Any InputError in this block is a mistake of this key."""
    try:
        yield
    except InputError as error:
        raise InputError(error.message, key) from None


def some_of(words: Sequence[str], most: int) -> str:
    """The first of a list, and how many more it has."""
    return ", ".join(words[:most]) + f" and {len(words) - most:,} more" * (len(words) > most)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    choices = sorted(known)
    by_case = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(word.lower(), by_case, n=1):
        return f"Did you mean {by_case[near[0]]!r}?"
    if not choices:
        return "There are none to choose from."
    return "Choose from: " + ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else ".")
