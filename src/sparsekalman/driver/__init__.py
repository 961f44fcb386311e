"""Ask and tell, `solve`, running and screening the model, and checkpoints."""
