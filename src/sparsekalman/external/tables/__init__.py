"""Text and workbooks, numbers and times, and the matching of outputs to observations."""
