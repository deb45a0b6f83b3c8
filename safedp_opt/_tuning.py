"""The tolerances that only guide a search or a plot.

A poor value costs time, but never gives a wrong answer.
"""

# Linear solves
KRYLOV_TOLERANCE = 1e-11
"""For the first pass of an iterative solve. It is about the best that BiCGSTAB reaches without a restart."""
CORRECTION_TOLERANCE = 3e-4
"""Each later pass solves for a correction, so a few digits suffice."""
FINE_ACCURACY = 2e-10
"""An iterative solve has converged once it changes by less than this, which is ample for choosing a policy.
"""
COARSE_ACCURACY = 1e-6
"""The accuracy of an iterative solve while the prices are still far from optimal."""
REFINABLE = 1e-5
"""If a factorisation misses S + T = 1 by more than this, iterative refinement would not rescue it."""

# Value iteration
DEFLATION = 2e-14
"""Each iterate is lowered by this fraction, ten times the rounding allowance in the check of a dual."""
SERIES_TAIL = 1e-17
"""A term this small changes no digit of its sum."""

# Long-run averages
RESTART_PROBABILITIES = (1e-9, 1e-22)
"""Restart probabilities. The first keeps each linear solve easy, and the second changes no digit."""
VANISHING_DISCOUNT = 1e-9
"""One minus the discount factor that approximates a long-run average. The bias keeps six digits."""
RETURN_PREFERENCE = 1e-6
"""Another recurrent class is preferred only if its gain is lower by this fraction (ten default gaps)."""

# Prices and mixtures
SOLVE_ERROR = 1e-9
"""The error that an iterative solve or a solver's tolerance may leave. Smaller differences are noise."""
NEAR = 1e-8
"""Ten times `SOLVE_ERROR`: a total this near its limit may be on either side of it."""
NEGLIGIBLE_SHARE = 1e-6
"""A cost below this fraction of the values may be lost in their error, and so behave like zero."""
TIE = 1e-14
"""An improvement below this may be only the rounding error of a dot product."""
PERTURBATION = 1e-11
"""A perturbation that is well above rounding error and well below any gap."""
LIMIT_RELAXATION = 4e-10
"""Limits that are neither met nor refuted are relaxed by up to this, about half of their tolerance."""
CONVERGED_PRICES = 1e-3
"""Once new prices can improve the cost by no more than this fraction, the policy is worth correcting."""
TIES_BY_CHANCE = 1e-3
"""More than this fraction of the pairs tied to six digits is far more than a generic model would have."""
AMPLE_SLACK = 1e-3
"""A policy with this much relative slack in every limit can afford a detour."""
LEAST_RISK_GAP = 1e-11
"""The gap for the least risk. It is tighter than for a cost, since the result is then used as a limit."""
FRONT_TOLERANCE = 1e-4
"""The default for large models, whose Pareto fronts have thousands of vertices. No plot shows the error."""

# Decision trees and warnings
LEAK = 1e-10
"""The chance to end a run in each step, which makes every total finite. An advantage keeps six digits."""
LOST_RUNS = 1e-3
"""A policy that has to stop may lose this share of its runs to the leak, as runs of 1e7 steps do."""
LEAF_PRECISION = 1e-6
"""The search for a leaf's probabilities ends once the relative objective changes by less."""

# Heuristics
TIE_BREAK = 1e-3
"""The weight of a preference that should only decide between equals."""
SMALL_STEP = 1e-3
"""The length of a first trial step, or a mixing weight that changes a policy little."""
SMALLEST_STEP = 1e-7
"""A shorter step gains less than the gap."""
ROUGH_GAP = 1e-3
"""The gap for an LP that yields a big-M, which needs only a few digits."""
GOOD_INCUMBENT = 1e-3
"""The heuristics stop at a deterministic policy this near the LP's bound, and leave the rest to the MILP."""
DIVING_GAP = 1e-4
"""The LPs of a dive only steer it, so four digits are enough."""
LEAST_GAIN = 0.02
"""Switches that close less than this share of the gap are not worth an evaluation."""
LEAST_PENALTY = 0.02
"""The least penalty in local search: exceeding a limit by its own size adds this fraction of the cost."""

# Solvers
SOLVER_TOLERANCE = 1e-9
"""The feasibility, optimality and integrality tolerance.

It suits the default gap, and all solvers take it.
"""
FLOW_SCALE = 1024.0
"""An occupation measure is scaled up by this, so that fewer states fall below the solver's tolerance."""
SMALLEST_COEFFICIENT = 1e-12
"""The smallest matrix entry that HiGHS can be told to keep."""
PRUNING = 1e-5
"""Solvers drop a node this close to the incumbent, in absolute terms, whatever the gap (CBC's default)."""
AGREEMENT = 1e-6
"""Two computations of one number agree if they differ by less than this (ten default gaps)."""
GLPK_PRUNING = 1e-7
"""GLPK drops a node this close to the incumbent, in relative terms, and `glpsol` has no option for it."""

# Estimated times of the steps that cannot be interrupted
SECONDS_PER_CUBED_WIDTH = 4e-9
"""To factorise a chain. SuperLU takes about 7e-9 on lattices, and far less on random graphs."""
SECONDS_PER_ENTRY = 1e-6
"""To order and factorise a chain whose factors have little fill-in."""
SECONDS_PER_ORDERED_MOVE = 2e-7
"""To put a model's states in order for the sweeps, and find a first policy."""
SECONDS_PER_ROBUST_ROW = 1e-4
"""To build the robust program and hand it to a solver, for each transition and measure."""
SECONDS_PER_INTERVAL = 1e-6
"""To write out the steps of an interval model, and search its graph. Solving it takes longer."""
SECONDS_PER_PAIRED_MOVE = 3e-7
"""To unroll a model over its steps and traverse the resulting graph. Solving it takes longer."""
SECONDS_PER_SPENT_MOVE = 1e-6
"""To pair a model with a total so far, and analyse the resulting graph."""
SECONDS_PER_COUNTED_STEP, SECONDS_PER_COUNTED_MOVE = 2e-4, 5e-8
"""To find and check a policy that counts one more step: a fixed part, and one for each transition."""
SECONDS_PER_TERM = 3e-6
"""To build a Pyomo model and turn it into arrays."""

# Sweeps
THINNEST_LAYER = 50
"""With fewer transitions per layer on average, one NumPy call for each layer costs more than it saves."""

# Edited and exported models
SLIGHT_VIOLATION = 1e-5
"""A violation this small is put down to a solver's tolerances, accumulated over many states."""
SMALL_ROW = 1e-2
"""In an exported file, a smaller row or optimum is scaled up, since solvers' tolerances are absolute."""

# Policies from observations
TRACE_OF_COST = 1e-6
"""The weight of the cost where the failures are minimised, so that it only breaks ties."""
NO_FLOW = 1e-9
"""A flow, a share or a count this small stands for zero, and keeps a quotient finite."""
SAME_COST = 1e-4
"""Another number of runs must save this share of the cost, or the search for that number ends."""
UNSHOWN_TAIL = 1e-4
"""Reports and plots of a total's distribution leave out the highest totals, up to this probability."""
MARGIN_ACCURACY = 1e-4
"""The relative accuracy to which the largest margin of a policy is found."""
