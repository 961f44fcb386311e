"""Slopes and residuals in, a posterior out. This is plain linear algebra, and runs no model."""
