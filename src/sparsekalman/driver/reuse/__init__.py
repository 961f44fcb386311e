"""Carry what the runs of one inversion showed over to another of the same model."""
