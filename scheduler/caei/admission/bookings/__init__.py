"""Room that an admin has booked for a namespace."""
