"""The searches. They offer evidence to the trusted core, and set no status themselves."""
