"""Talking to the API server: connection, watches, writes, the Lease and rights."""
