"""What each result says of itself, described once for the command, `print` and a notebook."""
