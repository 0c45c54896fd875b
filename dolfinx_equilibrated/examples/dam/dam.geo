// The ground under a concrete dam, with a sheet pile at the dam's upstream edge.
// Lengths are in metres, and y = 0 is the river bed. Mesh it with: gmsh -2 dam.geo
size = 3;

// Along the river bed. The dam stands between points 2 and 3.
Point(1) = {-40, 0, 0, size};
Point(2) = {0, 0, 0, size};
Point(3) = {18, 0, 0, size};
Point(4) = {58, 0, 0, size};
// The foot of the sand, and the rock under the silt.
Point(5) = {58, -12, 0, size};
Point(6) = {58, -20, 0, size};
Point(7) = {-40, -20, 0, size};
Point(8) = {-40, -12, 0, size};
// The tip of the pile.
Point(9) = {0, -8, 0, size};

For i In {1:7}
  Line(i) = {i, i + 1};
EndFor
Line(8) = {8, 1};
Line(9) = {5, 8};
Line(10) = {2, 9};

Curve Loop(1) = {1, 2, 3, 4, 9, 8};
Curve Loop(2) = {5, 6, 7, -9};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
// The pile has no thickness: it is a line that the triangles follow.
Curve{10} In Surface{1};

Physical Surface("sand") = {1};
Physical Surface("silt") = {2};
Physical Curve("reservoir") = {1};
Physical Curve("base") = {2};
Physical Curve("tailwater") = {3};
Physical Curve("pile") = {10};
