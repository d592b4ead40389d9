"""`caei demo`."""
