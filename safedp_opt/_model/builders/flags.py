"""Truth values as programs and spreadsheets write them."""

import unicodedata

_TRUE = (
    "true t yes y x 1 1.0 1,0 1.00 1,00 ✓ ✔ wahr ja vrai oui verdadero sí si vero waar verdadeiro sim sant"
)
_FALSE = "false f no n 0 0.0 0,0 0.00 0,00 falsch nein faux non falso onwaar nee não falskt"
_TRUTH = {**dict.fromkeys(_TRUE.split(), True), **dict.fromkeys(_FALSE.split(), False)}


def truth_of(cell: object) -> bool | None:
    """None if the cell holds no truth value."""
    return _TRUTH.get(unicodedata.normalize("NFKC", str(cell)).strip().casefold())
