// The floor plan of a room, in metres: brick walls, a wooden partition, two windows, three radiators.
// Mesh it with: gmsh -2 room.geo
SetFactory("OpenCASCADE");
e = 1e-6;

Rectangle(1) = {0, 0, 0, 6, 4};            // outside of the walls
Rectangle(2) = {0.25, 0.25, 0, 5.5, 3.5};  // inside
Rectangle(3) = {4, 0.25, 0, 0.15, 2.1};    // partition
Rectangle(4) = {1.2, 3.75, 0, 1.8, 0.25};  // north window
Rectangle(5) = {5.75, 1.2, 0, 0.25, 1.6};  // east window
Rectangle(6) = {1.4, 3.35, 0, 1.4, 0.2};   // radiators
Rectangle(7) = {5.35, 1.4, 0, 0.2, 1.2};
Rectangle(8) = {1.4, 0.45, 0, 1.4, 0.2};
Rectangle(9) = {0.9, 1.1, 0, 2.5, 1.8};    // the lived-in parts
Rectangle(10) = {4.4, 1.4, 0, 0.6, 1.2};
BooleanFragments{ Surface{1:10}; Delete; }{}

inside() = Surface In BoundingBox{0.25 - e, 0.25 - e, -e, 5.75 + e, 3.75 + e, e};
air() = inside();
air() -= {3, 6:10};
brick() = Surface{:};
brick() -= {inside(), 4, 5};
Physical Surface("air", 1) = {air()};
Physical Surface("living", 2) = {9, 10};
Physical Surface("radiators", 3) = {6:8};
Physical Surface("brick", 4) = {brick()};
Physical Surface("wood", 5) = {3};
Physical Surface("glass", 6) = {4, 5};

windows() = Curve In BoundingBox{1.2 - e, 4 - e, -e, 3 + e, 4 + e, e};
windows() += Curve In BoundingBox{6 - e, 1.2 - e, -e, 6 + e, 2.8 + e, e};
facade() = Abs(CombinedBoundary{ Surface{:}; });
facade() -= {windows()};
Physical Curve("facade", 11) = {facade()};
Physical Curve("windows", 12) = {windows()};

Mesh.MeshSizeMax = 0.1;
