"""The round: a snapshot of the cluster goes in, a decision comes out, and nothing else happens."""
