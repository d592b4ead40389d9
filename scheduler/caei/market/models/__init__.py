"""The paper's three models: divisible goods, cake and discrete items."""
