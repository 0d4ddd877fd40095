// An L-bracket, in metres: held along its top, loaded on a short edge at its tip.
// To mesh it:  gmsh -2 bracket.geo

length = 0.2;  // of each leg
width = 0.08;  // of each leg
radius = 0.02; // of the fillet; a sharp corner would have unbounded stress
patch = 0.02;  // length of the loaded edge

Point(1) = {0, 0, 0};
Point(2) = {length, 0, 0};
Point(3) = {length, (width - patch) / 2, 0};
Point(4) = {length, (width + patch) / 2, 0};
Point(5) = {length, width, 0};
Point(6) = {width + radius, width, 0};
Point(7) = {width + radius, width + radius, 0};
Point(8) = {width, width + radius, 0};
Point(9) = {width, length, 0};
Point(10) = {0, length, 0};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 5};
Line(5) = {5, 6};
Circle(6) = {6, 7, 8};
Line(7) = {8, 9};
Line(8) = {9, 10};
Line(9) = {10, 1};
Curve Loop(1) = {1:9};
Plane Surface(1) = {1};

Physical Surface("plate", 1) = {1};
Physical Curve("clamp", 2) = {8};
Physical Curve("load", 3) = {3};

// Quadrilaterals: linear triangles let a cellwise thickness form checkerboards.
Mesh.Algorithm = 8;
Mesh.RecombineAll = 1;
Mesh.Smoothing = 10;
Mesh.MeshSizeMin = 0.00225;
Mesh.MeshSizeMax = 0.00225;
