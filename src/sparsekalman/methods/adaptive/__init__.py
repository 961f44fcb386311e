"""`Adaptive`, the default method. docs/adaptive.md describes it."""
