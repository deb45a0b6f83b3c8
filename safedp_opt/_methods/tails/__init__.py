"""Searches for the tails of a total, which take several questions to answer one."""
