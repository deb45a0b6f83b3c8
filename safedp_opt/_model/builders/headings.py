"""What a column holds, going by its heading."""

import re
import unicodedata
from collections.abc import Sequence

from safedp_opt._model.costs import MINUS
from safedp_opt._model.errors import nearest

_USUAL = {
    "state": "state, from, from state, state from, current state, source, source state, src, s",
    "action": "action, choice, decision, control, act, a, u",
    "next_state": "next state, to, to state, state to, next, successor, new state, destination, dest, dst, "
    "target, target state, s', next s, s next, state next, s prime",
    "probability": "probability, prob, transition probability, probabilities, chance, pr, p",
    "cost": "cost, costs",
    "reward": "reward, rewards",
}
_BORROWED = {
    "state": "start state, state start, starting state, origin state, old state, previous state, prev state, "
    "state before, cur state, curr state, states, t0, s_t",
    "action": "actions",
    "next_state": "end state, state end, ending state, destination state, dest state, successor state, "
    "state new, state after, state prime, state', next states, resulting state, sp, t1, s_t+1",
    "probability": "probs, proba, trans prob, transition prob, trans probability, transition probabilities, "
    "proportion, proportions",
    "count": "count, counts, freq, frequency, occurrences, transition count",
    "done": "terminated, terminateds, is terminated, termination, terminations, terminates",
    "truncated": "truncated, truncateds, is truncated, truncation, truncations, timeout, timeouts",
    "outcome": "idoutcome",
    "lower": "lower, low, lower bound, lower end, lower probability, probability lower, prob lower, p lower, "
    "p low, p min, prob min, min probability, probability min",
    "upper": "upper, high, upper bound, upper end, upper probability, probability upper, prob upper, p "
    "upper, p high, p max, prob max, max probability, probability max",
    "episode": "episode, episodes, episode id, episode index, episode number, episode no, ep, ep id, eps id, "
    "trajectory, trajectory id, traj, traj id, rollout, rollout id",
}
_VAGUE = {
    "state": "start, origin, obs, observation, observations",
    "action": "strategy, treatment, intervention, option",
    "next_state": "end, next obs, new obs, next observation, next observations",
    "count": "n, n obs, num obs",
    "done": "done, dones, is done, episode done, terminal, terminals, is terminal, absorbing, is absorbing, "
    "end of episode, episode end, ended, game over",
    "episode": "run, run id, trial, trial id, patient, patient id, stay id, case id, session, session id, "
    "subject id, unit id, machine id, user id",
}
_LAST_RESORT = {"action": "policy, policies, strategies"}
_IDENTIFIER = re.compile(r"^(?:id|idx)|(?:id|idx|index|names?|label)$")
_LATER = re.compile(r"next|nxt|new|end|dest|succ|prime|after|result|final|target|^to|to$|'|[1-9]$")
_NEGATED = re.compile(r"^\W*[~!¬^]|\b(?:not|non|negat|invers|invert|revers|opposite)")
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_OF_ENDING = re.compile(
    r"(?:is|has|not|non|un)*(?:dones?|finish(?:ed|es)?|final|termina[a-z]+|absorb[a-z]+|end(?:s|ed|ing)?|over|"
    r"last|stop(?:s|ped)?|halt(?:s|ed)?|completed?|exit(?:ed)?|dead|alive|continu[a-z]+|ongoing|masks?)"
)
_OF_GOING_ON = re.compile(r"(?:is|has)*(?:(?:not|non|un)[a-z]+|alive|continu[a-z]+|ongoing|masks?)")
_RATE = re.compile(r"(?:transition|trans|hazard)?(?:rates?|intensity|intensities|hazard|lambda)")
_PERIODS = ("period", "timeperiod", "stage", "epoch", "decisionepoch", "cycle", "step", "timestep")
_STEPS = (
    "step",
    "timestep",
    "t",
    "stepindex",
    "stepnumber",
    "stepid",
    "period",
    "timeperiod",
    "decisionepoch",
)
_TIMES = ("timestamp", "datetime", "date")
_LIKE_TIMES = ("time", "tick", "hour", "day", "week", "month", "year", "visit", "cycle", "epoch")
_EARLIER = re.compile(r"from|start|prev|old|cur|source|origin|before|init")
_PERCENT = re.compile(r"(?<![0-9])(?<![0-9] )(?:[%％]|(?:per ?cent(?:age)?|pct)(?![a-z]))")
_WORD_BREAK = re.compile(r"(?<=[A-Za-z])(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])")
_OF_TIME = (
    r"(?:annual(?:ly|i[sz]ed)?|annum|pa|(?:year|quarter|month|week)(?:ly)?|yr|daily|day|cycle|step|period|"
    r"time|per|of|social|real|nominal|rates?|factors?|pct|percent)"
)
_DISCOUNT = re.compile(rf"{_OF_TIME}*(?:discount(?:ing)?|discrate|discfactor|gamma|γ){_OF_TIME}*")
_LIKE_A_DISCOUNT = re.compile(r"discount(?!ed)|disc(?:rate|fact)|^(?:disc|df|beta|β)$")


def is_in_percent(name: str) -> bool:
    """True of "loss (%)", "loss_pct" and "lossPct", but not of "cost at 3%"."""
    return _PERCENT.search(_WORD_BREAK.sub(" ", name).casefold()) is not None


def words_of(heading: str) -> list[str]:
    """In lower case. A capital letter starts a word, as in "annualCost"."""
    return [word.lower() for word in _WORDS.findall(heading[:200])]


def heading_key(heading: object) -> str:
    """A heading without its letter case, spacing and punctuation. A minus sign in front is kept."""
    text = unicodedata.normalize("NFKC", str(heading)).casefold().replace("’", "'").replace("′", "'")
    key = re.sub(r"[^\w']|_", "", text)
    return f"-{key}" if MINUS.match(text) else key


_RANKED = {
    heading_key(name): (role, rank)
    for rank, headings in enumerate((_USUAL, _BORROWED, _VAGUE, _LAST_RESORT), 1)
    for role, names in headings.items()
    for name in names.split(", ")
}


def bare_key(heading: object) -> str:
    """A unit in brackets is passed over."""
    return heading_key(re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", str(heading)[:200]))


def role_of(heading: object) -> str | None:
    """For the usual headings, which mean the same in any table."""
    role, rank = _RANKED.get(bare_key(heading), (None, 0))
    return role if rank == 1 else None


def possible_role(heading: object) -> tuple[str | None, int]:
    """Also for other programs' headings, with a rank: of two columns, the lower takes the role."""
    key = bare_key(heading)
    if key in _RANKED:
        role, rank = _RANKED[key]
        if role == "done" and _NEGATED.search(unicodedata.normalize("NFKC", str(heading)[:200]).casefold()):
            return None, 0
        return role, rank * (rank > 1 or heading_key(heading) != heading_key(role))
    role, rank = _RANKED.get(_IDENTIFIER.sub("", key), ("", 0))  # idstatefrom, action_name
    return (role, rank + 1) if role in ("state", "action", "next_state") else (None, 0)


def speaks_of_ending(heading: str) -> bool:
    """Whether a flag under this heading may say that a run ends, or that it does not."""
    words = words_of(heading)
    if words[:1] == ["resource"]:
        return False
    return words == ["d"] or any(map(_OF_ENDING.fullmatch, words))


def flag_that_goes_on(heading: str) -> bool:
    """Under a heading that speaks of ending, the truth value of a row after which the run goes on."""
    words = words_of(heading)
    is_negated = bool(_NEGATED.search(" ".join([heading[:1], *words])))
    return is_negated != any(map(_OF_GOING_ON.fullmatch, words))


def names_a_rate(heading: str) -> bool:
    return bool(_RATE.fullmatch(bare_key(heading)))


def names_the_discount(heading: str) -> bool:
    """True of "discount" and "annual discount rate", but not of "bulk discount"."""
    return bool(_DISCOUNT.fullmatch(bare_key(heading)))


def may_name_the_discount(heading: str) -> bool:
    """Also true of "bulk discount" and "beta", but not of "discounted cost" or "resource discount"."""
    if words_of(heading)[:1] == ["resource"]:
        return False
    return names_the_discount(heading) or bool(_LIKE_A_DISCOUNT.search(bare_key(heading)))


def names_a_period(heading: str) -> bool:
    return bare_key(heading) in _PERIODS


def names_the_order(heading: str) -> bool:
    """In a log. A bare "time" may as well be the time that a step takes."""
    return bare_key(heading) in (*_STEPS, *_TIMES)


def counts_steps(heading: str) -> bool:
    return bare_key(heading) in _STEPS


def may_be_a_time(heading: str) -> bool:
    return bare_key(heading) in _LIKE_TIMES


def names_a_whole_model(heading: str) -> bool:
    return _IDENTIFIER.sub("", bare_key(heading)) in ("strategy", "strategies", "policy", "policies")


def suggestion(role: str, header: Sequence[str]) -> str:
    """For a missing column. To take one end of a transition for the other would turn the model round."""
    roles = [possible_role(heading)[0] for heading in header]
    free = {heading: heading_key(heading) for heading, has in zip(header, roles, strict=True) if not has}
    if role == "state":
        longest = 200 if "next_state" in roles else len("state")  # else only a slip of the keys is safe
        free = {name: key for name, key in free.items() if len(key) <= longest and not _LATER.search(key)}
    elif role == "next_state":
        free = {name: key for name, key in free.items() if not _EARLIER.search(key)}
    return nearest(role, free)
