"""The error for bad input, and the pieces of its messages."""

import difflib
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_MOST_CANDIDATES = 20_000  # difflib is quadratic per name; a hint is not worth a wait
_LONGEST_NAME = 80


class ModelError(ValueError):
    """Bad input: the message names the cause and the remedy."""


def quoted(name: object) -> str:
    """A user's label, short and with control characters escaped."""
    text = str(name)
    return repr(text if len(text) <= _LONGEST_NAME else text[:_LONGEST_NAME] + "...")


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first few names, separated by commas."""
    first = list(itertools.islice(names, most + 1))
    return ", ".join(map(quoted, first[:most])) + (", ..." if len(first) > most else "")


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence suggesting the known name closest to `name`, with a leading space; or nothing."""
    texts = {str(k).casefold()[:_LONGEST_NAME]: k for k in itertools.islice(known, _MOST_CANDIDATES)}
    close = difflib.get_close_matches(str(name).casefold()[:_LONGEST_NAME], texts, n=1)
    return f" Did you mean {quoted(texts[close[0]])}?" if close else ""


def unknown(kind: str, name: object, known: Iterable[object], most: int = 8) -> ModelError:
    """The error for a name that is not among `known`."""
    names = list(itertools.islice(known, _MOST_CANDIDATES))
    choices = f" Choose from {listed(names, most)}." if names else " The model has none."
    return ModelError(f"unknown {kind} {quoted(name)}.{nearest(name, names)}{choices}")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file's name, in front of the message of any `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from error.__cause__
    except MemoryError:
        raise ModelError(f"{place}: it does not fit in memory. Use a smaller model.") from None
