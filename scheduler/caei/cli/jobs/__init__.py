"""`caei queue` and `caei why`."""
