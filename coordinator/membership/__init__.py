"""Who takes part, and what the coordinator knows of each."""
