"""The trusted core: it judges evidence on the user's model, and alone sets a status."""
