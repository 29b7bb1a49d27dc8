// The unit cube. Mesh it with: gmsh -3 cube.geo
SetFactory("OpenCASCADE");

Box(1) = {0, 0, 0, 1, 1, 1};
Physical Volume("cube", 7) = {1};
For side In {1:6}
  Physical Surface(side) = {side};
EndFor

Mesh.MeshSizeMin = 0.35;
Mesh.MeshSizeMax = 0.35;
