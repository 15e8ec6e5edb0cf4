"""The methods as plain NumPy recursions, which share no code with the package."""
