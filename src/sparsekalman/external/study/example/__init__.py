"""The study that `sparsekalman init` writes."""
