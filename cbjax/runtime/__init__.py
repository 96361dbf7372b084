"""How work runs and shows: compiling, devices, checkpoints, files, progress and text."""
