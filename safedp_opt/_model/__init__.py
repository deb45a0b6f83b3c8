"""Labels, sparse arrays, validation and the question asked of a model."""
