"""MRtrix's .mif, .mif.gz and .mih."""

from mipaffine.formats.images.mrtrix.metadata import keys_of

__all__ = ["keys_of"]
