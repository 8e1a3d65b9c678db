"""Commands for evolutionary trajectories."""
