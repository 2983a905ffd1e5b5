"""Result files, saved solutions and pictures."""
