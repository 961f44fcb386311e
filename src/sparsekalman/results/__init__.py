"""What comes back: the result, its diagnostics and its plots."""
