"""One file for each name that a user can give."""
