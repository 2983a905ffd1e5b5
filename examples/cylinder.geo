// The geometry of cylinder.msh: gmsh -2 cylinder.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 1};
Disk(2) = {0.8, 0.5, 0, 0.15};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

e = 1e-3;
Physical Surface("fluid", 1) = {3};
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{3 - e, -e, -e, 3 + e, 1 + e, e};
Physical Curve("walls", 3) = {Curve In BoundingBox{-e, -e, -e, 3 + e, e, e},
                              Curve In BoundingBox{-e, 1 - e, -e, 3 + e, 1 + e, e}};
Physical Curve("cylinder", 4) = Curve In BoundingBox{0.6, 0.3, -e, 1, 0.7, e};

Mesh.MeshSizeMax = 0.09;
Mesh.MeshSizeFromCurvature = 40;
