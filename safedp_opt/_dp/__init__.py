"""Dynamic programming: value iteration, policy iteration and the search over prices."""
