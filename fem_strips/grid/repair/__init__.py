"""What is mended in an image, or read differently, before it is searched."""
