"""Find the best deterministic policy: heuristics, a MILP, and branch and bound."""
