"""Data, protocols, runs and scores."""
