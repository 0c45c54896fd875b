// An iron bar through a layer of insulation: case 4 of EN ISO 10211.
// Lengths are in metres. Mesh it with: gmsh -3 bar.geo
SetFactory("OpenCASCADE");

Box(1) = {0, 0, 0, 1, 0.2, 1};
Box(2) = {0.45, 0, 0.475, 0.1, 0.6, 0.05};
// This makes the two share their faces, so that heat passes between them.
BooleanFragments{Volume{1, 2}; Delete;}{}

e = 1e-6;
iron() = Volume In BoundingBox{0.45 - e, -e, 0.475 - e, 0.55 + e, 0.6 + e, 0.525 + e};
insulation() = Volume{:};
insulation() -= iron();
inside() = Surface In BoundingBox{-e, 0.2 - e, -e, 1 + e, 0.6 + e, 1 + e};
// Not the cross-section of the bar where it leaves the insulation.
inside() -= Surface In BoundingBox{0.45 - e, 0.2 - e, 0.475 - e, 0.55 + e, 0.2 + e, 0.525 + e};

Physical Volume("insulation") = insulation();
Physical Volume("iron") = iron();
Physical Surface("outside") = Surface In BoundingBox{-e, -e, -e, 1 + e, e, 1 + e};
Physical Surface("inside") = inside();

MeshSize{PointsOf{Volume{insulation()};}} = 0.25;
MeshSize{PointsOf{Volume{iron()};}} = 0.07;
