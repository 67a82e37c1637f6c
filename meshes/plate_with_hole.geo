// The unit square with a round hole in its middle.
// gmsh -2 plate_with_hole.geo
SetFactory("OpenCASCADE");
radius = 0.2;

Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.5, 0.5, 0, radius};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

e = 1e-4;
hole() = Curve In BoundingBox{e, e, -e, 1 - e, 1 - e, e};
Physical Curve("hole") = hole();
Physical Curve("left") = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right") = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
Physical Curve("bottom") = Curve In BoundingBox{-e, -e, -e, 1 + e, e, e};
Physical Curve("top") = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
Physical Surface("plate") = {3};

MeshSize{:} = 0.033;
MeshSize{PointsOf{Curve{hole()};}} = 0.02;
