"""Sparse kernels on Markov chains and decision processes: graphs, the Green operator, evaluation."""
