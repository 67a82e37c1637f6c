"""The response of the equation to a noise that is a field in space."""
