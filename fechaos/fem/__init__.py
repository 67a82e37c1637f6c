"""The problem as users state it, and its assembly into matrices."""
