"""Competitive allocation from equal incomes (Brânzei, Lv and Mehta)."""
