"""Each result as the command line gives it: a report, JSON, tables and a picture."""
