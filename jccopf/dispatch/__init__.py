"""The methods that solve the model."""
