// The unit square around a disc. Its sides are numbered as those of Firedrake's UnitSquareMesh.
// Mesh it with: gmsh -2 square.geo
SetFactory("OpenCASCADE");
e = 1e-6;

Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.4, 0.55, 0, 0.22};
BooleanFragments{ Surface{1, 2}; Delete; }{}

Physical Surface("plate", 5) = {3};
Physical Surface("disc", 6) = {2};
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
Physical Curve("bottom", 3) = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
Physical Curve("top", 4) = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
Physical Curve("rim", 7) = Abs(Boundary{ Surface{2}; });

Mesh.MeshSizeMax = 0.14;
