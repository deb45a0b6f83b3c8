"""The Pyomo models, one formulation a file. They build and never solve; reach them by `formulate`."""

LINEAR = ("primal", "dual")
"""The modules that state the LP itself. Each has `build`, `read` and `basis`, and is a method."""

LONG_RUN = {"primal": "multichain", "dual": "gain_bias"}
"""What those methods build for a question with long-run averages."""
