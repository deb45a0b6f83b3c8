"""The questions that are not totals until stopping: horizons, and long-run averages."""
