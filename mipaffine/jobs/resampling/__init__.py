"""An image, a chain and a grid give a new image."""
