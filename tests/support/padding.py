"""Make a tiny model large without changing its answers, so that the oracle can judge the large-model code."""

from fractions import Fraction

from support.hostile import RESOURCES

SIZES = (20, 20, 310, 420, 420, 520, 650, 650, 900, 2100, 3100)
"""Past each size at which the product changes course. At the first, a MILP's bound is believed."""
FREE = dict.fromkeys(RESOURCES, 0)


def is_padding(state):
    return state.startswith("pad ")


def stands_for(state):
    """The tiny model's state with the same answers as this one; None in an unreachable block."""
    return (state.split()[1] if is_padding(state) else state).strip("-") or None


def padded(rng, model, size):
    """The padded model. Dominated actions go into `model` too, where the oracle knows not to choose them."""
    kinds = rng.sample([_free_chain, _mixed_block, _dear_block], rng.randint(1, 3))
    if model["discount"] != 1:  # a detour would change the totals
        kinds = [_dear_block]
    if rng.random() < 0.4:
        _add_dominated_actions(rng, model)
    large = {**model, "states": {i: dict(actions) for i, actions in model["states"].items()}}
    for number, kind in enumerate(kinds):
        end = "-" if kind is _dear_block else _busy_state(rng, model)
        names = [f"pad {end} {number} {i}" for i in range(size // len(kinds) + 1)]
        if end != "-":
            _divert(large, end, names[0])
        large["states"] |= kind(rng, names, end)
    return large


def _add_dominated_actions(rng, model):
    for actions in model["states"].values():
        action = rng.choice(list(actions.values()))
        actions["dominated"] = {**action, "cost": action["cost"] + 10**9 * max(1, abs(action["cost"]))}


def _busy_state(rng, model):
    entered = [j for actions in model["states"].values() for a in actions.values() for j in a["next"]]
    return rng.choice(["s0", *(j for j in entered if j in model["states"])])


def _divert(model, state, entrance):
    """Whatever led to `state`, the start included, now passes through the padding first."""

    def diverted(weights):
        return {entrance if j == state else j: weight for j, weight in weights.items()}

    model["start"] = diverted(model["start"])
    for actions in model["states"].values():
        for name, action in actions.items():
            actions[name] = {**action, "next": diverted(action["next"])}


def _free_chain(rng, names, end):
    return {
        name: {"on": {"cost": 0, "next": {following: 1}, "resources": FREE}}
        for name, following in zip(names, [*names[1:], end], strict=True)
    }


def _scattered(rng, names, exits):
    share = (1 - sum(exits.values())) / 4
    return {**dict.fromkeys(rng.sample(names, 4), share), **exits}


def _mixed_block(rng, names, end):
    """Its factors would fill in, so the iterative solver runs. Every way through it is free."""
    leave = rng.choice([Fraction(1, 5), Fraction(1, 100)])
    choices = ("on", "round") if len(names) < 50 or rng.random() < 0.5 else ("on",)
    return {
        name: {
            u: {"cost": 0, "next": _scattered(rng, names, {end: leave}), "resources": FREE} for u in choices
        }
        for name in names
    }


def _dear_block(rng, names, _):
    """Nothing leads here, but `values` answers for it, and its numbers dwarf the rest."""
    exits = {"E": Fraction(1, 20), "U": Fraction(1, 20)}
    return {
        name: {
            "on": {"cost": 1e8 * (1 + rng.random()), "next": _scattered(rng, names, exits), "resources": FREE}
        }
        for name in names
    }
