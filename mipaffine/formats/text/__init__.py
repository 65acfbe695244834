"""The one decoder and the one table reader, so that a file as people save it reads like a clean one."""
