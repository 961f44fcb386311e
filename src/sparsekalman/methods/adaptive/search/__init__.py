"""The loop: where to measure, where to step, what to check by real runs, and when to stop."""
