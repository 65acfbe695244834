"""Pictures of images, VOIs and head motion."""
