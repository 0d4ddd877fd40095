"""The one loop that runs every method, restarts it in better units, and says when it is done."""
