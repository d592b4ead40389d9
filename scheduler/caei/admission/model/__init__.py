"""What a round is given: nodes, jobs and usage. Amounts are in kube-scheduler's units."""
