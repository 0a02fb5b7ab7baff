"""One subject from files to files. `outputs.py` is the table of all output files."""
