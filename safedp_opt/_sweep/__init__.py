"""Many solves as one table: planned, run on any executor, and saved row by row."""
