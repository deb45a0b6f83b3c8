"""The search for policies that may pass a test on held-out observations. None of it is trusted."""
