"""The study file, `check`, `run`, and what they write."""
