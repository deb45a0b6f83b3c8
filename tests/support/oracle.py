"""Exact answers for tiny models, by enumeration in rational arithmetic. It shares no code with the product.

A model is a JSON model whose numbers are Fractions. Every occupation measure is a mixture of pure
policies plus loops, so each question reduces to a small LP over those, or to a search among them.
"""

import itertools
import math
import operator
from fractions import Fraction

INFEASIBLE, UNBOUNDED = math.inf, -math.inf


class Oracle:
    def __init__(self, model):
        self.forbidden, self.target = set(model.get("forbidden", ())), set(model.get("target", ()))
        self.discount = Fraction(model.get("discount", 1))
        total = sum(model["start"].values())
        self.start = {state: Fraction(weight) / total for state, weight in model["start"].items()}
        self.actions = {
            state: {
                name: {
                    "next": action["next"],
                    "cost": action["cost"],
                    "risk": sum(p for j, p in action["next"].items() if j in self.forbidden),
                    "goal": sum(p for j, p in action["next"].items() if j in self.target),
                    **action.get("resources", {}),
                }
                for name, action in actions.items()
            }
            for state, actions in model["states"].items()
        }

    def step(self, state, mixture, key):
        return sum(share * self.actions[state][name].get(key, 0) for name, share in mixture.items())

    def reached(self, policy, sources):
        seen = [state for state in dict.fromkeys(sources) if state in self.actions]
        for state in seen:
            onward = (j for name in policy.get(state, ()) for j in self.actions[state][name]["next"])
            seen += [j for j in dict.fromkeys(onward) if j in self.actions and j not in seen]
        return seen

    def moves(self, policy, state, successor):
        chances = (
            share * self.actions[state][name]["next"].get(successor, 0)
            for name, share in policy[state].items()
        )
        return self.discount * sum(chances)

    def totals(self, policy, sources, keys):
        """{state: [total of each key]} for the states reached from `sources`; None if it may never stop."""
        states = self.reached(policy, sources)
        if any(state not in policy for state in states):
            return None
        rows = [
            [(i == j) - self.moves(policy, i, j) for j in states]
            + [self.step(i, policy[i], key) for key in keys]
            for i in states
        ]
        solution = _gauss(rows)
        if solution is None:
            return None
        ends = {
            j: [int(key == "risk" and j in self.forbidden) for key in keys]
            for j in self.forbidden | self.target
        }
        return ends | dict(zip(states, solution, strict=True))

    def from_start(self, totals, start=None):
        rows = [[weight * x for x in totals[state]] for state, weight in (start or self.start).items()]
        return [sum(column) for column in zip(*rows, strict=True)]

    def choices(self, state, relative, mixtures=True):
        """The extreme points of a state's allowed action distributions."""
        actions = {name: action for name, action in self.actions[state].items() if name != "dominated"}
        if relative is None:
            return [{name: 1} for name in actions]
        excess = {name: action["risk"] - relative * action["goal"] for name, action in actions.items()}
        return [{name: 1} for name in actions if excess[name] <= 0] + [
            {a: excess[b] / (excess[b] - excess[a]), b: excess[a] / (excess[a] - excess[b])}
            for a in actions
            for b in actions
            if mixtures and excess[a] > 0 > excess[b]
        ]

    def policies(self, relative=None, mixtures=True):
        """A state with no allowed action is left out, so a policy that reaches it does not count."""
        options = {state: self.choices(state, relative, mixtures) for state in self.actions}
        options = {state: choices for state, choices in options.items() if choices}
        return [dict(zip(options, choice, strict=True)) for choice in itertools.product(*options.values())]

    def generators(self, keys, relative=None, start=None, guarded=()):
        """The distinct (states visited, totals) of the pure policies that stop, and of the loops."""
        start = start or self.start
        points, loops = set(), set()
        for policy in self.policies(relative):
            if totals := self.totals(policy, [*start, *guarded], keys):
                points.add((frozenset(self.reached(policy, start)), tuple(self.from_start(totals, start))))
            for state in policy:
                loops |= self._loop(policy, state, keys)
        return sorted(points, key=lambda point: point[1]), sorted(loops, key=lambda loop: loop[1])

    def _loop(self, policy, state, keys):
        """The totals of one round from `state` back to itself, if the policy circles there for ever."""
        states = self.reached(policy, [state])
        closed = all(i in policy and sum(self.moves(policy, i, j) for j in states) == 1 for i in states)
        if not closed or state != min(states) or any(state not in self.reached(policy, [i]) for i in states):
            return set()
        rows = [
            [(i == j) - (j != state) * self.moves(policy, i, j) for j in states]
            + [self.step(i, policy[i], key) for key in keys]
            for i in states
        ]
        return {(frozenset(states), tuple(_gauss(rows)[0]))}

    def optimum(self, limits, relative=None, start=None, guarded=(), objective="cost"):
        """The infimum over randomised policies, with `limits` as {key: limit} from the start."""
        points, loops = self.generators([objective, *limits], relative, start, guarded)
        points, loops = _undominated(points), _undominated(loops)
        bounds = list(limits.values())
        if all(min(totals) >= 0 for _, totals in loops):
            loops = []
        while loops:
            # A loop counts only if some mixture within the limits leads to it.
            columns = points + loops

            def usable(chosen, loops=loops):
                return _least([-int(flag) for flag in chosen], points, loops, bounds) < 0

            in_points = [
                [j < len(points) and state in columns[j][0] for j in range(len(columns))]
                for state in self.actions
            ]
            visited = set(itertools.compress(self.actions, map(usable, in_points)))
            candidates = [
                states
                for states in {states for states, _ in loops}
                if usable([j >= len(points) and columns[j][0] == states for j in range(len(columns))])
            ]
            for _ in candidates:
                visited = visited.union(*(states for states in candidates if states & visited))
            fed = [loop for loop in loops if loop[0] in candidates and loop[0] <= visited]
            if len(fed) == len(loops):
                break
            loops = fed
        return _least([totals[0] for _, totals in points + loops], points, loops, bounds)

    def figures(self, policy, limits, guarded):
        """The cost, and each limited quantity: the worst risk on `guarded`, else totals from the start."""
        totals = self.totals(policy, [*self.start, *guarded], ["cost", *limits])
        if totals is None:
            return None
        cost, *used = self.from_start(totals)
        used = dict(zip(limits, used, strict=True))
        if guarded and "risk" in limits:
            used["risk"] = max(totals[state][1 + list(limits).index("risk")] for state in guarded)
        return cost, used

    def best_of(self, policies, limits, guarded=()):
        found = (self.figures(policy, limits, guarded) for policy in policies)
        costs = [
            cost for cost, used in filter(None, found) if all(used[key] <= limits[key] for key in limits)
        ]
        return min(costs, default=INFEASIBLE)

    def corners(self):
        """The (risk, cost) corners of the front, if no loop has a negative cost."""
        hull = []
        for risk, cost in sorted({totals for _, totals in self.generators(["risk", "cost"])[0]}):
            if hull and cost >= hull[-1][1]:
                continue
            while len(hull) > 1 and _slope(hull[-2], hull[-1]) >= _slope(hull[-1], (risk, cost)):
                hull.pop()
            hull.append((risk, cost))
        return hull


def _undominated(columns):
    """Of those that visit the same states, the ones that no other beats in every total. They come sorted."""
    kept = []
    for states, totals in columns:
        if not any(states == rival and all(map(operator.le, better, totals)) for rival, better in kept):
            kept.append((states, totals))
    return kept


def _slope(a, b):
    return (b[1] - a[1]) / (b[0] - a[0])


def _pivot(rows, r, c):
    rows[r] = [Fraction(x) / rows[r][c] for x in rows[r]]
    for i, row in enumerate(rows):
        if i != r and row[c]:
            rows[i] = [x - row[c] * y for x, y in zip(row, rows[r], strict=True)]


def _gauss(rows):
    """Solve (I − Q | b). A zero pivot means that Q has a closed class."""
    for i in range(len(rows)):
        if not rows[i][i]:
            return None
        _pivot(rows, i, i)
    return [row[len(rows) :] for row in rows]


def _least(costs, points, loops, bounds):
    """min costs·w over w ≥ 0, with the points' weights adding to 1 and the totals within `bounds`."""
    columns = points + loops
    rows = [[int(j < len(points)) for j in range(len(columns))] + [0] * len(bounds) + [1]]
    for i, bound in enumerate(bounds):
        row = [totals[1 + i] for _, totals in columns] + [int(i == j) for j in range(len(bounds))] + [bound]
        rows.append(row if bound >= 0 else [-x for x in row])
    width = len(rows[0]) - 1
    basis = [width + i for i in range(len(rows))]  # artificial variables, which never enter again
    rows += [[*costs, *[0] * (len(bounds) + 1)], [-sum(column) for column in zip(*rows, strict=True)]]
    _descend(rows, basis)
    if rows.pop()[-1]:
        return INFEASIBLE
    for r in range(len(basis)):
        if basis[r] >= width:
            basis[r] = next(c for c in range(width) if rows[r][c])
            _pivot(rows, r, basis[r])
    return -rows[-1][-1] if _descend(rows, basis) else UNBOUNDED


def _descend(rows, basis):
    """Bland's rule on the last row. False if the objective is unbounded."""
    while (c := next((c for c, x in enumerate(rows[-1][:-1]) if x < 0), None)) is not None:
        ratios = [
            (Fraction(rows[r][-1]) / rows[r][c], basis[r], r) for r in range(len(basis)) if rows[r][c] > 0
        ]
        if not ratios:
            return False
        r = min(ratios)[2]
        basis[r] = c
        _pivot(rows, r, c)
    return True
