// A mounting block with a bore, in units of its width. Mesh it with: gmsh -3 part.geo
SetFactory("OpenCASCADE");
e = 1e-6;

Box(1) = {0, 0, 0, 2, 1, 0.4};
Cylinder(2) = {1.4, 0.5, 0, 0, 0, 0.4, 0.25};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

Physical Volume("steel", 1) = {3};
Physical Surface("clamp", 11) = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 0.4 + e};
Physical Surface("bore", 12) = Surface In BoundingBox{1.1, 0.2, -0.1, 1.7, 0.8, 0.5};

Mesh.MeshSizeMax = 0.09;
