"""Forward models. Each maps a vector (d,) to (k,), or a whole ensemble (N, d) to (N, k) in one call."""
