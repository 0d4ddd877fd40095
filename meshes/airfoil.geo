// A NACA 2412 airfoil of chord 1, from (0, 0) to (1, 0), in a rectangle of fluid.
// To mesh it:  gmsh -2 airfoil.geo

edges = 140; // on each side: more than the finest deformation box has control points
camber = 0.02; crest = 0.4; thickness = 0.12;

For i In {0:edges}
  s = i / edges;
  x = s^2 * (1.04 / (s + 0.04)); // crowded at the nose alone, where the surface turns
  half = 5 * thickness * (0.2969 * Sqrt(x) - 0.126 * x - 0.3516 * x^2 + 0.2843 * x^3 - 0.1036 * x^4);
  mean = camber * (1 - ((x - crest) / (x < crest ? crest : 1 - crest))^2);
  Point(1 + i) = {x, mean + half, 0};
  If (i > 0 && i < edges)
    Point(1 + 2 * edges - i) = {x, mean - half, 0};
  EndIf
EndFor
count = 2 * edges;
For i In {1:count}
  Line(i) = {i, i % count + 1};
EndFor
Transfinite Curve{1:count} = 2;

Point(1001) = {-5, -5, 0};
Point(1002) = {8, -5, 0};
Point(1003) = {8, 5, 0};
Point(1004) = {-5, 5, 0};
Line(1001) = {1001, 1002};
Line(1002) = {1002, 1003};
Line(1003) = {1003, 1004};
Line(1004) = {1004, 1001};

Curve Loop(1) = {1001:1004};
Curve Loop(2) = {1:count};
Plane Surface(1) = {1, 2};

// Cells grow away from the airfoil, and more slowly along its wake.
Field[1] = Distance;
Field[1].CurvesList = {1:count};
Field[2] = MathEval;
Field[2].F = "Min(0.008 + 0.35 * F1, 0.02 + 0.05 * Abs(x - 1) + 0.35 * Abs(y - 0.07 * (x - 1)) + Abs(x - 1) - (x - 1))";
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;

Physical Surface("fluid") = {1};
Physical Curve("airfoil") = {1:count};
Physical Curve("far field") = {1001, 1003, 1004};
Physical Curve("outlet") = {1002};
Mesh.MshFileVersion = 2.2;
