"""A policy's picture shows the action against the variables of its states, the step and its memory."""

from collections import namedtuple

import numpy as np
import pytest
from pytest import approx

import safedp_opt as sd

from support.command_line import CASES

figure = pytest.importorskip("matplotlib.figure")
colors = pytest.importorskip("matplotlib.colors")

Machine = namedtuple("Machine", "week wear")
SERVICED = [[None, None, "_service"], [None, "$run$", "$run$"], ["$run$", "$run$", "$run$"]]


def drawn(result):
    return result.plot(figure.Figure().subplots())


def cells(ax):
    """The action of each cell as the legend tells it, from the top; in brackets if the cell is pale."""
    legend = ax.get_legend()
    entries = zip(legend.legend_handles, legend.get_texts(), strict=True)
    key = {colors.to_hex(mark.get_color()): text.get_text() for mark, text in reversed(list(entries))}

    def action(rgba):
        return None if not rgba[3] else key[colors.to_hex(rgba[:3])].join(["", ""] if rgba[3] == 1 else "()")

    return [list(map(action, row)) for row in ax.images[0].get_array()]


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def machine(label, wears=0.5):
    """Three weeks. Running costs the wear, and a service 1.5, which makes no machine better."""
    states = {label(week, wear): (week, wear) for week in range(3) for wear in range(week + 1)}

    def actions(state):
        week, wear = states[state]
        onward = [
            (label(week + 1, wear + k) if week < 2 else "end", p) for k, p in enumerate([1 - wears, wears])
        ]
        worn = [(label(week + 1, wear + 1) if week < 2 else "end", 1)]
        return {"$run$": {"cost": wear, "next": onward}, "_service": {"cost": 1.5, "next": worn}}

    return sd.MDP.from_function(label(0, 0), actions, target="end")


@pytest.mark.parametrize(
    ("label", "axes"),
    [
        (Machine, ("week", "wear")),
        (lambda week, wear: (wear, week), ("state[1]", "state[0]")),
        (lambda week, wear: f"wear {wear} in week {week}", ("week", "wear")),
    ],
)
def test_two_variables_make_a_map_with_time_across(label, axes):
    ax = drawn(sd.solve(machine(label)))
    assert (cells(ax), ax.get_xlabel(), ax.get_ylabel()) == (SERVICED, *axes)
    assert not any(text.get_parse_math() for text in [*ax.get_legend().get_texts(), *ax.texts])


def test_coordinates_that_are_no_floor_get_colours_and_not_arrows():
    mdp = machine(Machine)
    parts = {name: getattr(mdp, name) for name in ("transitions", "pair_state", "cost", "actions")}
    points = [(np.nan, np.nan) if state == "end" else state[::-1] for state in mdp.states]
    placed = sd.MDP(**parts, target=mdp.states.index("end"), start=0, coordinates=points)
    assert cells(drawn(sd.solve(placed))) == SERVICED[::-1]


def test_states_that_are_never_visited_are_pale():
    assert cells(drawn(sd.solve(machine(Machine, wears=0)))) == [
        [None, None, "(_service)"],
        [None, "($run$)", "($run$)"],
        ["$run$", "$run$", "$run$"],
    ]


def test_a_mixed_cell_is_split_by_its_probabilities():
    mdp = machine(Machine)
    policy = dict.fromkeys(mdp.transient, "$run$") | {Machine(1, 0): {"$run$": 0.75, "_service": 0.25}}
    boxes = [path.get_extents() for path in drawn(sd.evaluate(mdp, policy)).collections[-1].get_paths()]
    assert np.array([box.bounds for box in boxes]) == approx(
        np.array([[0.5, 1.75, 1, 0.75], [0.5, 1.5, 1, 0.25]])
    )


def test_a_third_variable_makes_bands():
    mdp = sd.read("instance:drone,distance=3,battery=8")
    ax = drawn(sd.solve(mdp))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("km", "charge")
    assert sorted(text.get_text() for text in ax.texts) == ["breeze", "calm", "gale"]
    assert np.count_nonzero(ax.images[0].get_array()[..., 3]) == len(mdp.transient)


def test_every_coordinate_is_a_variable():
    points = [(a, b, c) for a in range(2) for b in range(3) for c in range(4)]
    parts = {"transitions": np.eye(25)[[24] * 24], "pair_state": range(24), "cost": np.ones(24)}
    ax = drawn(sd.solve(sd.MDP(**parts, target=24, coordinates=[*points, [np.nan] * 3])))
    assert [text.get_text() for text in ax.texts[:2]] == ["coordinate 1 =\n0", "coordinate 1 =\n1"]


def test_one_variable_is_a_profile():
    mdp = sd.read("instance:queue,size=14")
    policy = {0: "off", 1: {"slow": 0.25, "fast": 0.75}} | dict.fromkeys(range(2, 15), "fast")
    ax = drawn(sd.evaluate(mdp, policy, minimize="average(cost)"))
    dots = next(line for line in ax.lines if line.get_label() == "action").get_xydata()
    assert ticks(ax.yaxis) == ["off", "slow", "fast"]
    assert dots.tolist() == [[0, 0], *([jobs, 2] for jobs in range(2, 15))]
    assert [(text.get_text(), text.xy) for text in ax.texts] == [("0.25", (1, 1)), ("0.75", (1, 2))]
    shares = ax.figure.axes[1].patches[0].get_data().values
    assert shares[0] * 0.4 == approx(shares[1] * 0.6 * (0.25 * 0.35 + 0.75 * 0.85))


def test_a_state_without_a_number_is_named_in_the_title():
    def actions(wear):
        if wear == "broken":
            return {"mend": {"cost": 9, "next": {0: 1}}}
        return {"run": {"cost": 1, "next": {wear + 1 if wear < 13 else "broken": 1}}}

    ax = drawn(sd.solve(sd.MDP.from_function(0, actions, discount=0.9)))
    assert ax.get_title().endswith("\nnot drawn: broken ▸ mend")


def test_a_horizon_gets_a_time_axis():
    """The dear way pays only at the last step, where missing the target costs 9."""
    mdp = sd.read(CASES / "deadline.json", terminal_cost={"s": 9})
    ax = drawn(sd.solve(mdp, horizon=3))
    dots = next(line for line in ax.lines if line.get_label() == "action").get_xydata()
    assert (ax.get_xlabel(), ticks(ax.yaxis)) == ("step", ["cheap", "dear"])
    assert dots.tolist() == [[0, 0], [1, 0], [2, 1]]


def test_a_policy_that_ignores_the_step_still_gets_one():
    ax = drawn(sd.solve(sd.read(CASES / "ford.json"), horizon=3))
    assert (ax.get_xlabel(), ticks(ax.yaxis)) == ("step", ["bank", "water", "island", "deep"])
    assert cells(ax)[2] == [None, "wade", "wade"]


def test_what_was_seen_has_a_column():
    ax = drawn(sd.solve(sd.read(CASES / "ford.json"), subject_to="reach(wet) <= 0.5"))
    assert (ax.get_xlabel(), ticks(ax.xaxis)) == ("seen", ["none", "wet"])
    assert cells(ax)[2] == ["ferry", "wade"]


def test_settling_is_a_choice_of_its_own():
    best = sd.solve(
        sd.read(CASES / "settle.json"), maximize="average(rest)", subject_to="average(pay) >= 0.25"
    )
    assert "stay, then settle 0.75\nleave 0.25" in [text.get_text() for text in drawn(best).texts]


def test_many_numbers_get_a_scale():
    def actions(state):
        return {size: {"cost": abs(size - sum(state)), "next": {"end": 1}} for size in range(12)}

    mdp = sd.MDP.from_function([(a, b) for a in range(6) for b in range(6)], actions, target="end")
    (bar,) = drawn(sd.solve(mdp)).child_axes
    assert (bar.get_ylabel(), bar.get_ylim()) == ("action", (0, 10))


def test_values_lie_on_the_same_map():
    def actions(state):
        return {"go": {"cost": 10 * state[0] + state[1], "next": {"end": 1}}}

    mdp = sd.MDP.from_function([(a, b) for a in range(3) for b in range(3)], actions, target="end")
    assert drawn(sd.values(mdp)).images[0].get_array().tolist() == [[2, 12, 22], [1, 11, 21], [0, 10, 20]]


def key(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def test_an_action_that_leaves_the_map_does_not_stay():
    def actions(cell):
        steps = {"up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}
        moves = {way: tuple(np.clip(np.add(cell, step), 0, 2).tolist()) for way, step in steps.items()}
        exit_ = {"cost": 1 if cell == (0, 2) else 9, "next": {"out": 1}}
        return {"exit": exit_, **{way: {"cost": 1, "next": {there: 1}} for way, there in moves.items()}}

    mdp = sd.MDP.from_function((2, 0), actions, target="out", coordinates=lambda s: None if s == "out" else s)
    assert key(drawn(sd.solve(mdp))) & {"stays", "leaves the map"} == {"leaves the map"}


def test_time_against_wear_has_colours_for_many_long_names():
    def actions(state):
        onward = [((state[0] + 1, state[1] + k), 0.5) for k in (0, 1)]
        plans = (f"follow the usual plan {plan} until next week" for plan in "ABCDEFGHIJ")
        return {plan: {"cost": abs(k - state[1]), "next": onward} for k, plan in enumerate(plans)}

    mdp = sd.MDP.from_function((0, 0), actions, target=lambda s: s[0] == 4, coordinates=lambda s: s[::-1])
    assert {text.split("...")[1] for text in key(drawn(sd.solve(mdp))) if "..." in text} == set("ABCD")


def chain(labels, actions):
    onward = dict(zip(labels, [*labels[1:], "end"], strict=True))

    def choices(state):
        return {
            a: {"cost": cost, "next": {onward[state]: 1}} for a, cost in actions(labels.index(state)).items()
        }

    return sd.solve(sd.MDP.from_function(labels[0], choices, target="end"))


@pytest.mark.parametrize(
    ("labels", "last"),
    [
        ([f"${k:,}" for k in range(500, 8000, 500)], 7500),
        ([f"age {k}-{k + 4}" for k in range(20, 95, 5)], 90),
        ([f"{row},{column}" for row in range(1, 4) for column in range(101, 106)], None),
    ],
)
def test_an_amount_or_a_range_is_one_variable(labels, last):
    ax = drawn(chain(labels, lambda _: {"go": 1}))
    assert (None if ax.images else ax.lines[1].get_xdata()[-1]) == last


def test_stakes_that_go_up_and_down_are_drawn_against_the_state():
    best = chain([2**k for k in range(40)][::2] + [2**k for k in range(40)][1::2], lambda k: {k * 7 % 20: 1})
    assert drawn(best).get_ylabel() == "action"


def test_shares_of_a_negative_total_are_positive():
    ax = drawn(chain(list("abcdefghijklmnop"), lambda _: {"go": -1}))
    assert [bar.get_width() for bar in ax.patches] == approx([100 / 16] * 8)


@pytest.mark.parametrize(
    ("source", "question", "is_joined"),
    [("instance:garnet,n=14", {}, False), ("instance:queue", {"minimize": "average(cost)"}, True)],
)
def test_only_states_that_have_an_order_are_joined_by_a_line(source, question, is_joined):
    ax = drawn(sd.solve(sd.read(source), **question))
    assert ax.get_xlabel() == "state"
    assert any(line.get_linestyle() != "None" for line in ax.lines) == is_joined
