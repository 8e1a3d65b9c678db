"""Fixed effects and predictions from the iterative engine, whose error variances take solves of their own."""
