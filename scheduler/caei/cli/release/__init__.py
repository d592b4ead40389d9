"""`caei release`."""
