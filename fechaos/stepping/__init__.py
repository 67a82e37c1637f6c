"""Time grids, the system on one, the S-system stepper, the stepper of single paths, and workers."""
