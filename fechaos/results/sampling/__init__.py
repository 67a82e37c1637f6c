"""Sample paths through the saved times."""
