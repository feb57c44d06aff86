"""Error models, learned from a history."""
