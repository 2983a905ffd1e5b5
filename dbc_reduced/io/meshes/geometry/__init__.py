"""Whether the cells form one conforming mesh, judged by its boundary."""
