"""Pyomo models that are handed to the user, who may edit them before they are solved or exported."""
