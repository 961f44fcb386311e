"""What the Snakefile asks: the settings, and what each job reads and runs."""
