"""Figures. They read runs and scores, and never run a solver."""
