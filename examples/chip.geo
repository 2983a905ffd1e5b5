// The geometry of chip.msh, in millimetres: gmsh -2 chip.geo
// A section through a chip on a board. Vias lead its heat to a plate, whose ends are clamped in two rails.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 30, 2};      // plate
Rectangle(2) = {0, 2, 0, 6, 1.6};     // board
Rectangle(3) = {6, 2, 0, 8, 1.6};     // vias
Rectangle(4) = {14, 2, 0, 16, 1.6};   // board
Rectangle(5) = {6, 3.6, 0, 8, 1.5};   // chip
BooleanFragments{Surface{1:5}; Delete;}{}  // neighbours must share their edges

Physical Surface("plate", 1) = {1};
Physical Surface("board", 2) = {2, 4};
Physical Surface("vias", 3) = {3};
Physical Surface("chip", 4) = {5};

e = 1e-3;
Physical Curve("near_rail", 1) = Curve In BoundingBox{-e, -e, -e, e, 2 + e, e};
Physical Curve("far_rail", 2) = Curve In BoundingBox{30 - e, -e, -e, 30 + e, 2 + e, e};
top() = Curve In BoundingBox{-e, 3.6 - e, -e, 30 + e, 5.1 + e, e};
top() -= Curve In BoundingBox{6 - e, 3.6 - e, -e, 14 + e, 3.6 + e, e};  // the chip's base is inside
Physical Curve("air", 3) = top();

Mesh.MeshSizeMax = 0.4;
