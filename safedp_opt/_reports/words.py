"""Names and numbers as people read them, in pictures and in reports."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from weakref import WeakKeyDictionary

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.naming import beside, valuations
from safedp_opt._reports.shortening import Shortener

# Controls, line breaks, marks that reorder text, and what is no character at all.
_INVISIBLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")

Namer = Callable[[object], str]
_NAMERS: WeakKeyDictionary[Indexed, dict[tuple[str, int], Namer]] = WeakKeyDictionary()


def visible(text: str) -> str:
    """The text with everything that a terminal would act on spelt out."""
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], text)


def namer(among: Iterable[object], width: int = 24) -> Namer:
    """Shortens a label to about `width`, but never to the same as another of `among`.

    They may be millions, so they are gone through once, and only if a label is too long.
    """
    shortener = functools.cache(lambda: Shortener(map(_text, among), width))
    return lambda label: text if len(text := _text(label)) <= width else shortener()(text)


def name(label: object, width: int = 24, among: Iterable[object] = ()) -> str:
    return namer(among, width)(label)


def state_label(mdp: Indexed, label: object, width: int = 24) -> str:
    return _NAMERS.setdefault(mdp, {}).setdefault(("state", width), namer(mdp.states, width))(label)


def action_label(mdp: Indexed, label: object, width: int = 24) -> str:
    return _NAMERS.setdefault(mdp, {}).setdefault(("action", width), namer(mdp.actions.names, width))(label)


def _text(label: object) -> str:
    text = visible(str(label))
    return text if text and text == text.strip() else f"'{text}'"


def state_names(mdp: Indexed, states: Sequence[int], width: int = 24, room: int = 40) -> list[str]:
    """Labels of about `width`, each with about `room` characters of its variables."""
    texts = valuations(mdp, states, room)
    return [
        beside(state_label(mdp, mdp.states[k], width), text) for k, text in zip(states, texts, strict=True)
    ]


def number(value: float | None, digits: int = 8) -> str:
    return "-" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
