"""Room that a tenant can always have, and that others may borrow while it is idle."""
