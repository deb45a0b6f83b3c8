"""From a question to the problem that the methods solve, with the way back."""
