"""Array types, exact arithmetic and solver calls."""
