"""`caei bill`."""
