"""Checks what users pass, once, so that the rest of the package can trust it."""
