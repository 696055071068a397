"""The features "dark" and "bright": the centre lines of valleys and of crests."""
