"""The files of a result directory, and the plain arrays that they and the pictures are made from."""
