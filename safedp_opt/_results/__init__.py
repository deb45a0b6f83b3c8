"""The result objects of the public functions, with their tables and notebook views."""
