"""What the verbs return: figures, tables and notebook views."""
