"""How small a variance may be and still be judged by its own size. Each is a fraction of the largest variance."""

FAINT_NODE = 0.01  # A tenth of the largest standard deviation. Every check holds a node down to here.
FAINT_VARIANCE = 1e-4  # Where that costs little, as with additive noise and in halving a grid, checks go this far.
