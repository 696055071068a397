"""Reading images and writing results. Import the module you need: some are slow to load."""
