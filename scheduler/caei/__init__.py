"""Fair batch admission for Kubernetes, by competitive allocation from equal incomes."""
