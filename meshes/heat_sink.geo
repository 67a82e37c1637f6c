// A finned heat sink, in metres, with a square chip under the middle of its base.
// gmsh -3 heat_sink.geo
SetFactory("OpenCASCADE");
side = 0.04;
base = 0.005;
fins = 6;
height = 0.02;
thickness = 0.002;
chip = 0.016;

Box(1) = {0, 0, 0, side, side, base};
For i In {0 : fins - 1}
  Box(2 + i) = {i * (side - thickness) / (fins - 1), 0, base, thickness, side, height};
EndFor
low = (side - chip) / 2;
Rectangle(1000) = {low, low, 0, chip, chip};
BooleanFragments{Volume{:}; Delete;}{Surface{1000}; Delete;}

e = 1e-5;
patch() = Surface In BoundingBox{low - e, low - e, -e, low + chip + e, low + chip + e, e};
skin() = Abs(CombinedBoundary{Volume{:};});
skin() -= patch();
Physical Surface("chip") = patch();
Physical Surface("air") = skin();
Physical Volume("base") = Volume In BoundingBox{-e, -e, -e, side + e, side + e, base + e};
Physical Volume("fins") = Volume In BoundingBox{-e, -e, base - e, side + e, side + e, base + height + e};

MeshSize{:} = 0.0026;
