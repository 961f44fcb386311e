"""Tables. They read scores, and never run a solver."""
