"""Files in and out. Every tool's frame and direction is converted here, at the edge."""
