"""The public functions. Each chooses a method, runs it and wraps its result."""
