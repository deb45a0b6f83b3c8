"""The pricing step of each criterion: the best pure policy at given prices, and the dual that proves it."""
