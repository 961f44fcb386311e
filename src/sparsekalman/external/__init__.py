"""External programs as models: `Program`, study files, and the command line."""
