"""The pipeline's adapter for images and volumes, and the gathering of what it finds."""
