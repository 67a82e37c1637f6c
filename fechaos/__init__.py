"""Linear parabolic stochastic PDEs on scikit-fem meshes, by Wiener chaos."""
