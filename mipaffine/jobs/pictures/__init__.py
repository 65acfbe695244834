"""Pictures of images, VOIs and head motion. Nothing heavy is imported here, since --help reads the words."""

from typing import Literal, TypeAlias

Overlay: TypeAlias = Literal["auto", "edges", "checkerboard", "wash", "labels"]
