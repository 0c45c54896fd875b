// A flat roof with an aluminium profile through its insulation: case 2 of EN ISO 10211.
// Lengths are in metres. Mesh it with: gmsh -2 roof.geo
mm = 0.001;
fine = 4 * mm;
coarse = 15 * mm;

// Up the left edge, which is the middle of the profile.
Point(1) = {0, 0, 0, fine};
Point(2) = {0, 36.5 * mm, 0, fine};
Point(3) = {0, 41.5 * mm, 0, fine};
Point(4) = {0, 47.5 * mm, 0, fine};
// Down the right edge.
Point(5) = {500 * mm, 47.5 * mm, 0, coarse};
Point(6) = {500 * mm, 41.5 * mm, 0, coarse};
Point(7) = {500 * mm, 1.5 * mm, 0, coarse};
Point(8) = {500 * mm, 0, 0, coarse};
// Around the profile and the batten on it.
Point(9) = {1.5 * mm, 1.5 * mm, 0, fine};
Point(10) = {1.5 * mm, 35 * mm, 0, fine};
Point(11) = {15 * mm, 35 * mm, 0, fine};
Point(12) = {15 * mm, 36.5 * mm, 0, fine};
Point(13) = {15 * mm, 41.5 * mm, 0, fine};

For i In {1:7}
  Line(i) = {i, i + 1};
EndFor
Line(8) = {8, 1};
For i In {9:12}
  Line(i) = {i, i + 1};
EndFor
Line(13) = {7, 9};
Line(14) = {12, 2};
Line(15) = {13, 3};
Line(16) = {13, 6};

Curve Loop(1) = {3, 4, 5, -16, 15};
Curve Loop(2) = {2, -15, -12, 14};
Curve Loop(3) = {13, 9, 10, 11, 12, 16, 6};
Curve Loop(4) = {1, -14, -11, -10, -9, -13, 7, 8};
For i In {1:4}
  Plane Surface(i) = {i};
EndFor

Physical Surface("concrete") = {1};
Physical Surface("wood") = {2};
Physical Surface("insulation") = {3};
Physical Surface("aluminium") = {4};
Physical Curve("outside") = {4};
Physical Curve("inside") = {8};
