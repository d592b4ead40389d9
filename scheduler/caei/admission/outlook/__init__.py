"""What follows from a round, for those who ask: prices, shares, the line and its pace."""
