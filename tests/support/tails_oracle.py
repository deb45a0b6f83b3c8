"""Exact optima of questions on the tails of totals, over all policies. It shares no code with the product.

States are paired with the step, the totals so far and the events seen. Each measure but an average is then
a function of the node, whose increase is paid step by step. CVaR is the least over thresholds t of
t + E[(X − t)⁺] / share. For any one policy the least is at a total that can occur, so all those are tried.
"""

import heapq
import math
from collections import defaultdict
from fractions import Fraction

from support.general_oracle import SIGNS, recurrent_classes
from support.general_play import amount, start_of, terminal
from support.general_simplex import Pair, infimum
from support.tails_play import Bound, Recorder, TooLargeError, event_of

MOST_NODES = 70
MOST_THRESHOLDS = 14


def optimum(model, question):
    """An infeasible minimum is +∞ and an unbounded one −∞; for a maximum it is the other way round."""
    tails = [subject for kind, subject in question.measures if kind == "cvar"]
    if not tails:
        return question.sign * _Product(model, question).least()
    ((name, _),), best = tails, math.inf
    ceiling = next((limit.limit for limit in question.limits if limit.measure[0] == "cvar"), None)
    for tried, threshold in enumerate(_totals(model, name)):
        if threshold > (best if ceiling is None else ceiling):  # CVaR is never below its threshold
            break
        if tried == MOST_THRESHOLDS:
            raise TooLargeError
        best = min(best, _Product(model, question, threshold).least())
        if ceiling is None and best == math.inf:  # no limit depends on the threshold
            break
    return question.sign * best


def _totals(model, name):
    """In rising order, every total that a run can have at any moment, with or without a terminal cost."""
    heap, found, last = [(Fraction(0), state) for state in sorted(model["start"])], set(), None
    while heap:
        total, state = entry = heapq.heappop(heap)
        if entry in found:
            continue
        found.add(entry)
        if total != last:
            yield (last := total)
        heapq.heappush(heap, (total + terminal(model, state, ("total", name)), ""))
        for action in model["states"].get(state, {}).values():
            for outcome in action["outcomes"]:
                heapq.heappush(heap, (total + outcome.amounts[name], outcome.state))


class _Product:
    """Nodes are (state, rank, seen, totals, step). The rank rises with the step and with every total.

    Each row is a measure with a sign: the objective, then the ≤ limits.
    """

    def __init__(self, model, question, threshold=None):
        self.model, self.question, self.threshold = model, question, threshold
        also = [Bound(subject[0], "<=", threshold) for kind, subject in question.measures if kind == "cvar"]
        self.recorder = Recorder.of(model, question.measures, also)
        self.limits = [(limit, sign) for limit in question.limits for sign in SIGNS[limit.sense]]
        self.rows = [(question.objective, question.sign), *((c.measure, sign) for c, sign in self.limits)]

    def _ended(self, state, step):
        return state not in self.model["states"] or step == self.question.horizon

    def _node(self, state, step, memory):
        if self._ended(state, step):
            return None
        counts = zip(memory.totals, self.recorder.counts, strict=True)
        rank = step + sum(min(total, count.top + 1) for total, count in counts)
        return state, rank, memory.seen, memory, step

    def _worth(self, measure, state, step, memory):
        """The part of a measure that can be read from the node, as if nothing more were to accrue."""
        kind, subject = measure
        if event := event_of(measure):
            return int(event in memory.seen)
        if kind == "average":
            return 0
        name = subject if kind == "total" else subject[0]
        last = terminal(self.model, state, ("total", name)) if self._ended(state, step) else 0
        if kind == "total":
            return last
        total = self.recorder.total(memory, name)
        if kind == "chance":
            return int(subject.holds(total + last))
        return self.threshold + max(0, min(total, self.threshold) + last - self.threshold) / subject[1]

    def _accrued(self, measure, memory, outcome):
        """The rest: a total's amount, or the part of it that lies above the threshold."""
        kind, subject = measure
        if kind == "cvar":
            name, share = subject
            below = max(0, self.threshold - self.recorder.total(memory, name))
            return max(0, outcome.amounts[name] - below) / share
        return outcome.amounts[subject] if kind == "total" else 0

    def _pair(self, node, action):
        state, _, _, memory, step = node
        later, moves = step + bool(self.question.horizon), defaultdict(int)
        amounts = [-sign * self._worth(measure, state, step, memory) for measure, sign in self.rows]
        for outcome in action["outcomes"]:
            after = self.recorder.after(memory, outcome)
            moves[self._node(outcome.state, later, after)] += outcome.probability
            for r, (measure, sign) in enumerate(self.rows):
                worth = self._worth(measure, outcome.state, later, after)
                amounts[r] += sign * outcome.probability * (worth + self._accrued(measure, memory, outcome))
        return Pair(node, dict(moves), amounts)

    def least(self):
        start, at_start = defaultdict(int), [0] * len(self.rows)
        for state, p in start_of(self.model).items():
            memory = self.recorder.first(state)
            start[self._node(state, 0, memory)] += p
            for r, (measure, sign) in enumerate(self.rows):
                at_start[r] += sign * p * self._worth(measure, state, 0, memory)
        start.pop(None, None)
        nodes, known, pairs = list(start), {None, *start}, {}
        for node in nodes:
            for name, action in self.model["states"][node[0]].items():
                pairs[node, name] = pair = self._pair(node, action)
                nodes += [j for j in pair.moves if j not in known]
                known.update(pair.moves)
            if len(nodes) > MOST_NODES:
                raise TooLargeError
        loops = [] if self.question.horizon else self._add_loops(pairs, nodes)
        room = [sign * c.limit - used for (c, sign), used in zip(self.limits, at_start[1:], strict=True)]
        return infimum(pairs, loops, dict(start), room) + at_start[0]

    def _add_loops(self, pairs, nodes):
        """The closed classes, in each of which the memory is constant. Adds the choice to stay in one."""
        loops, layers = [], dict.fromkeys(node[1:] for node in nodes)
        for frequencies in recurrent_classes(self.model):
            actions = [(self.model["states"][i][u], x) for (i, u), x in frequencies.items()]
            for layer in layers:
                loop = {((i, *layer), u): x for (i, u), x in frequencies.items()}
                if all(k in pairs and all(j[1:] == layer for j in pairs[k].moves) for k in loop):
                    loops.append(loop)
                    if not self.question.must_stop(self.model) and self._is_quiet(actions):
                        node = next(iter(loop))[0]
                        pairs[node, len(loops)] = Pair(node, {None: Fraction(1)}, self._averages(actions))
        return loops

    def _is_quiet(self, actions):
        names = [s if k == "total" else s[0] for k, s in self.question.measures if k in ("total", "cvar")]
        return not any(amount(self.model, action, ("total", name)) for action, _ in actions for name in names)

    def _averages(self, actions):
        return [
            sign * sum(x * amount(self.model, action, measure) for action, x in actions)
            if measure[0] == "average"
            else 0
            for measure, sign in self.rows
        ]
