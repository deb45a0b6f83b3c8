"""Names and numbers as people read them, in pictures and in reports."""

import math
import re
from collections.abc import Sequence

from safedp_opt._model.indexed import Indexed
from safedp_opt._model.naming import beside, valuations

# Controls, line breaks, marks that reorder text, and what is no character at all.
_INVISIBLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: str) -> str:
    """The text with everything that a terminal would act on spelt out."""
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], text)


def name(label: object, width: int = 24) -> str:
    """A long label loses its middle, since names often differ only at the end."""
    text = visible(str(label))
    if not text or text != text.strip():
        text = f"'{text}'"
    half = (width - 3) // 2
    return text if len(text) <= width else f"{text[: width - 3 - half]}...{text[-half:]}"


def state_names(mdp: Indexed, states: Sequence[int], width: int = 24, room: int = 40) -> list[str]:
    """Labels of at most `width`, each with about `room` characters of its variables."""
    texts = valuations(mdp, states, room)
    return [beside(name(mdp.states[k], width), text) for k, text in zip(states, texts, strict=True)]


def number(value: float | None, digits: int = 8) -> str:
    return "-" if value is None or math.isnan(value) else f"{value + 0.0:.{digits}g}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
