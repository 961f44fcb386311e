"""The reproduction of the paper: config → data → runs → scores → figures and tables. It is not public."""
