"""The files of a result directory."""
