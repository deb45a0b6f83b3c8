"""Every tolerance that only steers a search or a picture. A poor value costs time, never truth."""

# Linear solves
KRYLOV_TOLERANCE = 1e-11
"""The first pass of an iterative solve: about the best that BiCGSTAB reaches without a restart."""
CORRECTION_TOLERANCE = 3e-4
"""Each later pass solves for a correction, so a few digits suffice."""
TEN_DIGITS = 2e-10
"""An iterative solution that moves less than this is done, for the choice of a policy and well beyond."""
FIRST_DIGITS = 1e-6
"""Enough of an iterative solve while the prices are far off."""
REFINABLE = 1e-5
"""With a larger error in S + T = 1, refinement would not rescue a factorisation."""

# Value iteration
DEFLATION = 2e-14
"""Each step is lowered by this share: ten times the room that the check of a dual leaves for rounding."""
SERIES_TAIL = 1e-17
"""A term this small changes no digit of its sum."""
FIRST_SWEEP_TOLERANCE = 1e-3
"""Enough to find a better policy while the prices are far off. It is tightened by this factor each time."""

# Long-run averages
LEAKS = (1e-9, 1e-22)
"""The chances of a restart: one that keeps each solve easy, then one that changes no digit."""
VANISHING_DISCOUNT = 1e-9
"""One minus the discount that stands for a long-run average. It leaves the bias six digits."""
RETURN_PREFERENCE = 1e-6
"""Another recurrent class must have a gain that is lower by this share: ten default gaps."""

# Prices and mixtures
ROUGH = 1e-9
"""The error that an iterative solve or a solver's tolerance may leave. A smaller difference says nothing."""
NEAR = 1e-8
"""Ten times `ROUGH`: a total this near its limit may be on either side of it."""
DWARFED = 1e-6
"""Beside the values, a smaller cost may be lost in their error, and so behave like zero."""
TIE = 1e-14
"""A gain below this is the rounding of a dot product."""
NUDGE = 1e-11
"""A step that is clear of rounding and far inside any gap."""
TOO_CLOSE_TO_CALL = 4e-10
"""Limits that can be neither met nor refuted are loosened by up to half of what the check allows."""
CONVERGED_PRICES = 1e-3
"""Once new prices can gain no more of the cost, the policy is worth correcting."""
TIES_BY_CHANCE = 1e-3
"""A share of the pairs, far above what is tied to six digits in a generic model."""
AMPLE_SLACK = 1e-3
"""With this much room inside the limits, a detour can be paid for."""
LEAST_RISK_GAP = 1e-11
"""Tighter than any cost's gap, since the least risk goes on to serve as a limit."""
FRONT_TOLERANCE = 1e-4
"""The default on large models, whose fronts have thousands of corners: finer than a plot shows."""

# Heuristics
TIE_BREAK = 1e-3
"""The weight of a preference that should only decide between equals."""
SMALL_STEP = 1e-3
"""A first trial step, or a share of another policy that changes little."""
SMALLEST_STEP = 1e-7
"""A shorter step gains less than the gap."""
ROUGH_GAP = 1e-3
"""A big-M needs only its first digits."""
GOOD_INCUMBENT = 1e-3
"""A pure policy this near the LP's bound is left to the MILP to improve."""
DIVING_GAP = 1e-4
"""The LPs of a dive only steer it, so four digits are enough."""
LEAST_GAIN = 0.02
"""Switches that close less than this share of the gap are not worth an evaluation."""
LEAST_PENALTY = 0.02
"""A limit without a price must still cost something to break: this share of the cost, for all of it."""

# Solvers
SOLVER_TOLERANCE = 1e-9
"""Feasibility, optimality and integrality: tight enough for the default gap, and accepted by all."""
FLOW_SCALE = 1024.0
"""An occupation measure is magnified so much in a solver, so that fewer states fall below its tolerance."""
SMALLEST_COEFFICIENT = 1e-12
"""The least that HiGHS can be told to keep."""
PRUNING = 1e-5
"""Solvers drop a node this close to the incumbent, in absolute terms, whatever the gap (CBC's default)."""
AGREEMENT = 1e-6
"""Between two routes to one number: ten default gaps."""
GLPK_PRUNING = 1e-7
"""GLPK drops a node this close to the incumbent, in relative terms, and `glpsol` has no option for it."""

# Steps that cannot be interrupted
SECONDS_PER_CUBED_WIDTH = 4e-9
"""To factorise a chain. SuperLU takes about 7e-9 on lattices, and far less on random graphs."""
SECONDS_PER_ENTRY = 1e-6
"""To order and factorise a chain that hardly fills in."""
SECONDS_PER_ORDERED_MOVE = 2e-7
"""To put a model's states in order for the sweeps, and find a first policy."""
SECONDS_PER_PAIRED_MOVE = 3e-7
"""To write out a model's steps and pass over their graph, which nothing interrupts. A solve takes longer."""
SECONDS_PER_TERM = 3e-6
"""To build a Pyomo model and turn it into arrays."""

# Sweeps
THINNEST_LAYER = 50
"""Transitions per layer, on average, below which a call into NumPy for each is not worth its time."""

# Edited and exported models
SLIGHT_VIOLATION = 1e-5
"""A policy this little over a limit got there by a solver's tolerances, summed over many states."""
SMALL_ROW = 1e-2
"""In a file, a smaller row or optimum is scaled up, as a reader's absolute tolerances would blur it."""
