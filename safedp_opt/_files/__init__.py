"""Readers and writers of model and policy files. They know only the model."""
