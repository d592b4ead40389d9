"""`caei usage`."""
