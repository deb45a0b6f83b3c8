"""The Pyomo models, one formulation a file. They build and never solve; reach them by `formulate`."""
