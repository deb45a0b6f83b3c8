"""The certification step, which alone sets a status, and the results that it issues."""
