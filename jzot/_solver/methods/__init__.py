"""One file or folder for each method. `framed.py` gives the paper's algorithms their notation."""
