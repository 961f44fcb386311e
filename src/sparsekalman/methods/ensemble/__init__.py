"""The paper's methods: one update a file, and what they share."""
