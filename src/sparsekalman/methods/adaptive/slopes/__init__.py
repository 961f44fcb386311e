"""Runs in, slopes and their errors out: one at a time, by groups, or by regression."""
