"""Replays side by side: the verdict, the tables, and a page with plots."""
