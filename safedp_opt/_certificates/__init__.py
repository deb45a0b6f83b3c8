"""Construction of certificates: evidence for an answer that holds in exact arithmetic."""
