"""From file to file: an image with what belongs to it, a batch of them, and what a file holds."""
