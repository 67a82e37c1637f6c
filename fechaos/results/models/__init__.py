"""What each solver leaves behind its frames, and the one interface through which it is read."""
