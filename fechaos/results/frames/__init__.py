"""A random field at one time, the quantities that are linear in it, and what a run reports."""
