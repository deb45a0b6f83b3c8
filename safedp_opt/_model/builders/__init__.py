"""Models from arrays, tables and successor functions."""
