"""Solutions, their statistics and their plots."""
