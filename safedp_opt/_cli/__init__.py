"""The `safedp` command: options in, a report or JSON out."""
