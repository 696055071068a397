"""The way from data to what a result shows, for Python and the command. Start at `routes.py`."""
