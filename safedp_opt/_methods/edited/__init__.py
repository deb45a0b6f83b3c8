"""Pyomo models that a user holds, and may edit."""
