"""Other programs' headings, endings, counts, and the choice of a cost."""

import io
from functools import partial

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
        "from_id,decision,to_id,prob",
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
    assert "'fly'" in said(mdp)
    assert "are 25, at" in said(sd.solve(mdp, 0.1, trust_estimate=True))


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


def test_a_column_of_flags_is_named(read):
    mdp = read(f"{PLAIN},cost,crashed,who\na,go,b,1,1,False,Ann", target="b")
    assert mdp.notes[0].endswith("the columns 'crashed'.")


@pytest.mark.parametrize("cell", ["90 min", "1.5h", "EUR 5", "$5/day", "30 km/h", "1:30", "1 h 30 min"])
def test_amounts_with_units_are_not_left_out(read, cell):
    message = refusal(read, f"{PLAIN},time\na,go,b,1,{cell}", target="b")
    assert "'time'" in message and cell in message
    assert read(f"{PLAIN},note\na,go,b,1,{cell}", target="b").cost.tolist() == [1]


def test_units_are_refused_beside_a_cost_too(read):
    assert "'3 kg'" in refusal(read, f"{PLAIN},cost,fuel\na,go,b,1,1,3 kg", target="b")


def test_a_discount_column_needs_the_option(read):
    table = f"{PLAIN},cost,discount\ns,now,b,1,5,0.5\ns,later,v,1,0,0.5\nv,pay,b,1,6,0.5"
    frame, roles = pd.read_csv(io.StringIO(table)), {"target": "b", "start": "s"}
    for build in (partial(read, table), partial(sd.MDP.from_frame, frame)):
        assert "--discount" in refusal(build, **roles)
        assert sd.solve(build(discount=0.5, **roles)).cost == pytest.approx(3)
    assert "one discount" in refusal(read, table.replace("6,0.5", "6,0.9"), discount=0.5, **roles)
    assert list(read(table.replace("discount", "resource discount"), **roles).resources) == [
        "resource discount"
    ]


@pytest.mark.parametrize("setting", ["horizon", "terminal cost", "forbidden", "discount rate"])
def test_other_settings_in_a_column(read, setting):
    table = f"{PLAIN},{setting}\na,go,b,1,\nb,stay,b,1,1"
    assert f"--{setting.replace(' ', '-')}" in refusal(read, table, target="b")


@pytest.mark.parametrize("heading", ["strategy", "Strategy name", "policy"])
def test_a_strategy_is_no_choice_in_each_state(read, heading):
    one = f"{heading},from,to,prob\nscreen,well,dead,1"
    assert dynamics(read(one, target="dead")) == {("well", "screen"): (1, {"dead": 1})}
    assert "whole model" in refusal(read, one + "\nusual,well,dead,1", target="dead")


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("heading", ["period", "age", "scenario"])
def test_several_distributions_are_not_averaged(read, heading, normalize):
    table = f"{heading},{PLAIN}\n1,a,go,a,0.5\n1,a,go,b,0.5\n2,a,go,b,1"
    for text in (table, table.replace("action,", "").replace("go,", "")):
        assert repr(heading) in refusal(read, text, target="b", normalize=normalize)


def test_actions_that_differ_by_period(read):
    assert "'period'" in refusal(read, f"period,{PLAIN}\n1,a,go,b,1\n2,a,run,b,1", target="b")
    assert len(read(f"period,{PLAIN}\n1,a,go,c,1\n2,c,run,b,1", target="b").cost) == 2


def test_a_chain_needs_no_action(read):
    mdp = read("from,to,proportion\nwell,well,0.5\nwell,dead,0.5", target="dead")
    assert dynamics(mdp) == {("well", "continue"): (1, {"well": 0.5, "dead": 0.5})}
    assert "no 'action' column" in refusal(read, "from,to,p\na,b,1\na,a,1", target="b", normalize=True)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("state,action,to,rate\na,go,b,2", ["continuous"]),
        (f"{PLAIN}\na,go,a,-2\na,go,b,2", ["continuous"]),
        ("state,a,b\na,-2,2", ["continuous"]),
        (f"{PLAIN}\na,go,a,30\na,go,b,70", ["percentages", "--normalize"]),
        ("state,a,b\na,30,70", ["percentages", "--normalize"]),
        (f"{PLAIN}\ntown,go,b,1\nTown,run,b,1", ["'town' and 'Town'"]),
        ("state,action,town,b\ntown,go,0,1\ntown.,run,0,1", ["'town' and 'town.'"]),
        ("STATE,TOWN,B\ntown,0,1", ["'TOWN' is nearly the name 'town'"]),
        (f"{PLAIN}\n0,go,1.0,1\n1,go,b,1", ["'1.0' and '1'"]),
        (f"{PLAIN},done\n0,go,1.0,1,1\n1,go,b,1,0", ["'1.0'", "'1'"]),
        (f"{PLAIN},done\na,go,a,1,crashed\na,x,b,1,", ["'crashed'", "true and false"]),
        (f"{PLAIN},done,truncated\na,go,a,1,1,1\na,x,b,1,0,0", ["step limit", "'terminated'"]),
    ],
)
def test_the_cause_is_named(read, table, words):
    message = refusal(read, table, target="b")
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("flag", "ends", "goes_on"), [("finished", 1, 0), ("not_done", 0, 1), ("alive", 0, 1)]
)
def test_a_flag_that_may_end_a_run(read, flag, ends, goes_on):
    table = f"{PLAIN},cost,{flag}\na,x,c,1,1,{{}}\nc,x,b,1,5,{ends}"
    assert "head it 'done'" in refusal(read, table.format(ends), target="b")
    assert read(table.format(goes_on), target="b").cost.tolist() == [1, 5]


def test_a_column_in_percent_keeps_its_unit(read):
    mdp = read(f"{PLAIN},cost,loss (%),waste\na,x,b,1,1,10%,10%\na,y,b,1,1,5,5", target="b")
    assert {name: x.tolist() for name, x in mdp.resources.items()} == {"loss (%)": [10, 5], "waste": [0.1, 5]}


def test_amounts_out_of_a_stopping_state_are_named(read):
    table = f"{PLAIN},cost\na,go,b,.5,1\na,go,c,.5,1\nb,stay,b,1,0.0\nc,stay,c,1,50"
    assert "on entering 'c'" in refusal(read, table, target="b", forbidden="c")
    assert not read(table.replace("50", "-"), target="b", forbidden="c").notes
    assert not read(table, target="b", forbidden="c", terminal_cost={"c": 50}).notes
