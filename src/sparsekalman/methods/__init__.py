"""The methods. They know no model, no file and no plot."""
