"""Files and text: meshes, tables, expressions, result files and saved solutions."""
