"""Other programs' headings, endings, counts, and the choice of a cost."""

import io
import json

import pandas as pd
import pytest

import safedp_opt as sd

from support.model_files import ROADS, ROLES, dynamics, refusal, saved

ROWS = "town,fast,crash,0.2,1\ntown,fast,home,0.8,1\ntown,slow,crash,0.04,5\ntown,slow,home,0.96,5\n"
PLAIN = "state,action,next_state,probability"


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: sd.read(saved(tmp_path, "m.csv", text), **options)


def said(mdp):
    return " ".join(mdp.notes)


@pytest.mark.parametrize(
    "header",
    [
        "idstatefrom,idaction,idstateto,probability",
        "start.state,action,end.state,probability",
        "from_id,strategy,to_id,prob",
        ".from,action_name,.to,trans_prob",
        "t0,treatment,t1,prob",
        "State,Action,NextState,P",
        "s,a,sp,p",
        "s_t,a,s_t+1,p",
        "obs,action,next_obs,probs",
        "start,option,end,p",
        "state,action,state’,p",
    ],
)
def test_other_programs_headings(read, header):
    assert dynamics(read(f"{header},cost\n{ROWS}", **ROLES)) == ROADS


def test_a_usual_heading_keeps_its_role_beside_a_borrowed_one(read):
    mdp = read("start,from,choice,strategy,to,end,p,n,cost\n7,a,go,x,b,9,1,4,2", target="b")
    assert dynamics(mdp) == {("a", "go"): (2, {"b": 1})}
    assert {name: x.tolist() for name, x in mdp.resources.items()} == {"start": [7], "end": [9], "n": [4]}


@pytest.mark.parametrize("other", ["nxt_state", "state2", "final state", "stateOut", "x_state"])
def test_a_successor_is_never_suggested_for_the_state(read, other):
    assert "Did you mean" not in refusal(read, f"where,action,{other},probability\na,go,b,1")


def test_a_slip_for_the_state_is_suggested(read):
    assert "Did you mean 'staet'" in refusal(read, "staet,action,next_state,probability\na,go,b,1")


def test_craams_outcomes_and_policies(read, tmp_path):
    table = "idstatefrom,idaction,idoutcome,idstateto,probability,reward\n0,0,0,1,1,2\n0,1,0,1,1,3\n"
    mdp = read(table, target=1)
    assert list(mdp.resources) == ["idoutcome", "reward"]
    assert sd.evaluate(mdp, saved(tmp_path, "p.csv", "idstate,idaction\n0,1")).cost == -3
    assert "robust" in refusal(read, table + "0,1,1,0,1,3", target=1, normalize=True)


@pytest.mark.parametrize("cell", ["*", "NA"])
def test_rs_wildcards_are_not_taken_for_names(read, cell):
    message = refusal(read, f"action,start.state,end.state,probability\n{cell},a,b,1", target="b")
    assert "row 2" in message and "wildcard" in message


@pytest.mark.parametrize(
    ("heading", "yes", "no"),
    [
        ("done", "True", "False"),
        ("Terminated", "1", "0"),
        ("is_terminal", "1.0", "0.0"),
        ("terminal", "T", "F"),
        ("dones", " yes", "NO"),
        ("Done?", "WAHR", "FALSCH"),
        ("absorbing", "x", ""),
    ],
)
def test_a_flag_ends_the_run(read, heading, yes, no):
    mdp = read(f"{PLAIN},reward,{heading}\nyard,deliver,yard,1,4,{yes}\nyard,wait,yard,1,0,{no}")
    assert dynamics(mdp) == {("yard", "deliver"): (-4, {"done": 1}), ("yard", "wait"): (0, {"yard": 1})}
    assert (mdp.target, list(mdp.resources)) == (("done",), ["reward"])
    assert repr(heading) in said(mdp)


def test_where_an_ending_leads(read):
    rows = ["a,go,hole,.2,1,1", "a,go,goal,.2,1,1", "a,go,,.1,1,1", "a,go,-1,.1,1,1", "a,go,done,.4,1,0"]
    text = "\n".join([f"{PLAIN},cost,done", *rows, "goal,go,goal,1,0,1", "done,go,a,1,3,1"])
    mdp = read(text, forbidden="hole", terminal_cost={"goal": 10}, start="a")
    assert (set(mdp.target), mdp.forbidden) == ({"goal", "done_"}, ("hole",))
    best = sd.solve(mdp)
    assert (best.cost, best.risk) == pytest.approx((1 + 0.2 * 10 + 0.4 * 3, 0.2))
    assert read(text, forbidden=["hole", "done_"]).target == ("goal",)


def test_a_last_step_is_still_taken(read):
    assert dynamics(read(f"{PLAIN},done\na,go,a,1,True")) == {("a", "go"): (1, {"done": 1})}


def test_flags_in_a_frame():
    frame = pd.read_csv(io.StringIO(f"{PLAIN},cost,done\n0,0,0,.5,1,False\n0,0,0,.5,1,True"))
    assert sd.solve(sd.MDP.from_frame(frame)).cost == pytest.approx(2)


def test_a_step_limit_ends_nothing(read):
    mdp = read(f"{PLAIN},cost,done,terminated,truncated\na,go,a,.5,1,1,0,1\na,go,a,.5,1,1,1,0")
    assert (dynamics(mdp), *mdp.resources) == ({("a", "go"): (1, {"a": 0.5, "done": 0.5})}, "truncated")
    assert "'truncated' ends no run" in said(mdp) and "only the first" in said(mdp)


@pytest.mark.parametrize("cell", ["Treu", ""])
def test_a_doubtful_flag_is_refused(read, cell):
    assert "row 3: the 'done' cell" in refusal(read, f"{PLAIN},done\na,x,a,1,False\na,y,a,1,{cell}")


def test_amounts_headed_done_stay_a_resource(read, tmp_path):
    mdp = read(f"{PLAIN},cost,done\na,x,b,1,1,3\na,y,b,1,1,1", target="b")
    assert mdp.resources["done"].tolist() == [3, 1] and "ends no run" in said(mdp)
    ones = sd.MDP.from_function(0, lambda _: {0: {"cost": 1, "next": {0: 1}, "resources": {"done": 1}}})
    sd.write(ones, tmp_path / "ones.csv")
    assert sd.read(tmp_path / "ones.csv").target == ()


@pytest.mark.parametrize("heading", ["count", "Freq", "n"])
def test_counts_give_estimates(read, heading):
    counts = ["fast,crash,10,1", "fast,home,15,1", "fast,home,25,1", "slow,crash,1,5", "slow,home,24,5"]
    rows = "".join(f"town,{row}\n" for row in [*counts, "slow,moon,0,5", "fly,home,0,0"])
    mdp = read(f"state,action,next_state,{heading},cost\n{rows}", **ROLES)
    assert (dynamics(mdp), dict(mdp.resources)) == (ROADS, {})
    assert all(words in said(mdp) for words in ["only for this estimate", "are 25, at", "'fly'"])


@pytest.mark.parametrize(
    ("row", "names"),
    [
        ("town,fast.,home,8,0", "'fast' and 'fast.'"),
        ("TOWN,fast,home,8,0", "'town' and 'TOWN'"),
    ],
)
def test_a_slip_does_not_split_the_counts(read, row, names):
    assert names in refusal(read, f"state,action,to,count,cost\ntown,fast,crash,2,0\n{row}", **ROLES)


def test_a_slip_does_not_make_a_target_of_a_forbidden_state(read):
    table = f"{PLAIN},done\na,x,crash,1,1\na,y,Crash,1,1"
    assert "'Crash', which is nearly" in refusal(read, table, forbidden="crash")


def test_counts_that_cannot_be_used(read):
    assert "the count is -1" in refusal(read, "state,action,to,count\na,go,b,-1", target="b")
    assert "only zeros" in refusal(read, "state,action,to,count\na,go,b,0", target="b")
    assert "'probabilty'" in refusal(read, "state,action,to,probabilty,n\na,go,b,1,3", target="b")
    assert "'count'" in refusal(read, "State,Action,Reward,NextState\na,go,1,b", target="b")


@pytest.fixture(params=["csv", "json", "drn"])
def shop(request, tmp_path):
    """Two ways to close, with a profit of 9 or 1 and no cost."""
    path = saved(tmp_path, "shop.csv", f"{PLAIN},profit\nshop,sale,closed,1,9\nshop,idle,closed,1,1")
    if request.param != "csv":
        sd.write(sd.read(path, target="closed"), path := path.with_suffix(f".{request.param}"))
    return lambda **options: sd.read(path, target="closed", **options)


def test_a_lone_amount_is_offered_in_both_senses(shop):
    message = refusal(sd.solve, shop())
    assert message.index("--maximize profit") < message.index("--minimize profit")
    assert "--maximize profit" in said(shop(cost="profit"))


def test_a_minus_sign_negates_the_cost(shop):
    for name in ("-profit", "−profit"):
        mdp = shop(cost=name)
        assert (mdp.cost.tolist(), mdp.resources["profit"].tolist()) == ([-9, -1], [9, 1])
    assert "'--profit'" in refusal(shop, cost="--profit")
    assert "--maximize" in refusal(sd.solve, shop(), minimize="-profit")


def test_a_minus_sign_in_a_heading_counts(read):
    table = f"{PLAIN},-reward\na,go,b,1,2"
    assert "--minimize -reward" in refusal(sd.solve, read(table, target="b"))
    assert read(table, target="b", cost="-reward").cost.tolist() == [2]
    assert read(table.replace("-", ""), target="b", cost="-reward").cost.tolist() == [-2]


def test_columns_that_are_not_heeded_are_named(read):
    mdp = read(f"{PLAIN},cost,discount,fuel,crashed,who\na,go,b,1,1,0.9,3 kg,False,Ann", target="b")
    assert "--discount" in mdp.notes[0] and mdp.notes[1].endswith("'fuel', 'crashed'.")


def test_amounts_out_of_a_stopping_state_are_named(read, tmp_path):
    table = f"{PLAIN},cost\na,go,b,.5,1\na,go,c,.5,1\nb,stay,b,1,0.0\nc,stay,c,1,50"
    assert "on 'c' are left out" in said(read(table, target="b", forbidden="c"))
    assert not read(table, target="b", forbidden="c", terminal_cost={"c": 50}).notes
    states = {name: {"go": {"cost": 1, "next": {"c": 1}}} for name in "ac"}
    path = saved(tmp_path, "m.json", json.dumps({"target": "c", "states": states}))
    assert "terminal_cost" in said(sd.read(path))
