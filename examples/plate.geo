// The geometry of plate.msh: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.6, 0.45, 0, 0.15};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

e = 1e-3;
Physical Surface("plate", 1) = {3};
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("bottom", 3) = Curve In BoundingBox{-e, -e, -e, 2 + e, e, e};
Physical Curve("top", 4) = Curve In BoundingBox{-e, 1 - e, -e, 2 + e, 1 + e, e};
Physical Curve("pipe", 5) = Curve In BoundingBox{0.4, 0.25, -e, 0.8, 0.65, e};

Mesh.MeshSizeMax = 0.04;
Mesh.MeshSizeFromCurvature = 48;
