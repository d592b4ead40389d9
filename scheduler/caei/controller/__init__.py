"""The daemon: it keeps the cache, runs the rounds, and carries them out."""
