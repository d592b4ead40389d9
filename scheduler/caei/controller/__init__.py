"""The daemon: it keeps the ledger, runs the rounds, and carries them out."""
