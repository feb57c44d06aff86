"""From a case and its errors to a checked result: the one outer loop, commitment, and the settling of a period."""
