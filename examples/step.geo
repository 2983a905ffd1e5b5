// The geometry of step.msh: gmsh -2 step.geo
far = 0.125;
near = 0.03;
Point(1) = {0, 0.5, 0, far};
Point(2) = {1, 0.5, 0, near};
Point(3) = {1, 0, 0, 2 * near};
Point(4) = {4, 0, 0, far};
Point(5) = {4, 1, 0, far};
Point(6) = {0, 1, 0, far};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

Physical Surface("fluid", 1) = {1};
Physical Curve("inlet", 1) = {6};
Physical Curve("outlet", 2) = {4};
Physical Curve("walls", 3) = {1, 3, 5};
Physical Curve("step", 4) = {2};
