"""The mathematics that only terms with `space` need, beside the chaos of `solve` or `march`."""
