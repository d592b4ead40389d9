"""Buying room at the price of the work that is destroyed."""
