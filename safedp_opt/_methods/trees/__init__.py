"""Policies that are decision trees of a few leaves."""
