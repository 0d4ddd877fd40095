"""The folder of a run, with its checkpoints, and the signals that ask for one."""
