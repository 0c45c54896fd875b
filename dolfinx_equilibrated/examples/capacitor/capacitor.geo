// The cross-section of a cable whose core is off centre.
// Lengths are in metres. Mesh it with: gmsh -2 capacitor.geo
SetFactory("OpenCASCADE");
mm = 0.001;

Circle(1) = {0, 0, 0, 5 * mm};
Circle(2) = {2 * mm, 0, 0, 1.5 * mm};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};

Physical Surface("polyethylene") = {1};
Physical Curve("shield") = {1};
Physical Curve("core") = {2};

// Curved cells follow the circles. Straight ones would make them polygons.
Mesh.ElementOrder = 4;
Mesh.MeshSizeFromCurvature = 12;
Mesh.MeshSizeMax = 2 * mm;
