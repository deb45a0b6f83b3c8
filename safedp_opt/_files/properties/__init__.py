"""Model checkers' properties: chosen from a file, parsed by Storm, and turned into a request."""
