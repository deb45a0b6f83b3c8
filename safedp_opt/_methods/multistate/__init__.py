"""One policy that meets a limit from each of several states."""
