"""The verbs: each picks a method, runs it and wraps the result."""
