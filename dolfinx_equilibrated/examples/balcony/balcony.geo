// A balcony slab through the corner of an insulated wall: case 3 of EN ISO 10211, in metres.
// Mesh it with: gmsh -3 balcony.geo
SetFactory("OpenCASCADE");
Box(1) = {0.05, -0.7, 1.0, 1.15, 1.9, 0.15};  // the slab
Box(2) = {0.2, 0.2, 1.15, 1, 1, 0.05};        // the floor on it

// Each layer of the wall is a box, less the next one and the slab.
Box(3) = {0.2, 0.2, 0, 1, 1, 2.15};
Box(4) = {0.05, 0.05, 0, 1.15, 1.15, 2.15};
Box(5) = {0, 0, 0, 1.2, 1.2, 2.15};
Box(6) = {-0.1, -0.1, 0, 1.3, 1.3, 2.15};
outer() = BooleanDifference{Volume{6}; Delete;}{Volume{5, 1};};
middle() = BooleanDifference{Volume{5}; Delete;}{Volume{4, 1};};
inner() = BooleanDifference{Volume{4}; Delete;}{Volume{3, 1};};
Recursive Delete{Volume{3};}
BooleanFragments{Volume{:}; Delete;}{}

Physical Volume("slab") = {1};
Physical Volume("floor") = {2};
Physical Volume("inner_wall") = {inner()};
Physical Volume("insulation") = {middle()};
Physical Volume("outer_wall") = {outer()};

// The planes where the model is cut off get no name, so they are insulated.
e = 1e-4;
cut() = Surface In BoundingBox{1.2 - e, -9, -9, 9, 9, 9};
cut() += Surface In BoundingBox{-9, 1.2 - e, -9, 9, 9, 9};
cut() += Surface In BoundingBox{-9, -9, -9, 9, 9, e};
cut() += Surface In BoundingBox{-9, -9, 2.15 - e, 9, 9, 9};
lower() = Surface In BoundingBox{0.2 - e, 0.2 - e, -e, 9, 9, 1 + e};
lower() -= {cut()};
upper() = Surface In BoundingBox{0.2 - e, 0.2 - e, 1.2 - e, 9, 9, 9};
upper() -= {cut()};
outside() = Abs(CombinedBoundary{Volume{:};});
outside() -= {cut(), lower(), upper()};
Physical Surface("lower") = {lower()};
Physical Surface("upper") = {upper()};
Physical Surface("outside") = {outside()};

Mesh.MeshSizeMax = 0.25;
