"""The best pure policy."""
