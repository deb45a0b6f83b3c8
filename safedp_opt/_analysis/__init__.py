"""What can be said of a model without optimising: stopping, reachability and policy evaluation."""
