"""Certificates: the evidence for an answer, made to hold in exact arithmetic."""
