"""An external program as a model: its templates, folders and processes."""
