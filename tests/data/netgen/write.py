"""Writes the files beside it. It was run with netgen-mesher 6.2.2608."""

from netgen import geom2d, meshing, occ

# The layers of test_mesh_formats.py, from both of Netgen's geometries in the plane and in space.
for dim in (2, 3):
    if dim == 2:
        sand = occ.MoveTo(0, 0).Rectangle(1, 1).Face()
        clay = occ.MoveTo(1, 0).Rectangle(2, 1).Face()
    else:
        sand = occ.Box((0, 0, 0), (1, 1, 1))
        clay = occ.Box((1, 0, 0), (3, 1, 1))
    sand.name = "sand"
    clay.name = "clay"
    (sand.edges if dim == 2 else sand.faces).Min(occ.X).name = "inlet"
    (clay.edges if dim == 2 else clay.faces).Max(occ.X).name = "outlet"
    mesh = occ.OCCGeometry(occ.Glue([sand, clay]), dim=dim).GenerateMesh(maxh=2)
    mesh.Save("layers_2d.vol" if dim == 2 else "layers_3d.vol.gz")

plane = geom2d.SplineGeometry()
corners = [plane.AppendPoint(*p) for p in ((0, 0), (1, 0), (3, 0), (3, 1), (1, 1), (0, 1))]
names = ("wall", "wall", "outlet", "wall", "wall", "inlet")
for n, (name, left) in enumerate(zip(names, (1, 2, 2, 2, 1, 1), strict=True)):
    plane.Append(["line", corners[n], corners[(n + 1) % 6]], bc=name, leftdomain=left)
plane.Append(["line", corners[1], corners[4]], bc="the joint", leftdomain=1, rightdomain=2)
plane.SetMaterial(1, "sand")
plane.SetMaterial(2, "clay")
plane.GenerateMesh(maxh=2).Save("splines.vol.gz")

ball = occ.OCCGeometry(occ.Sphere((0, 0, 0), 1))
mesh = ball.GenerateMesh(maxh=2, curvaturesafety=1)
mesh.Curve(2)
mesh.Save("ball_curve.vol.gz")
mesh = ball.GenerateMesh(maxh=2, curvaturesafety=1)
mesh.SecondOrder()
mesh.Save("ball_second_order.vol.gz")

# One straight cell of each shape, at second order.
mesh = meshing.Mesh(dim=3)
mesh.Add(meshing.FaceDescriptor(surfnr=1, domin=1, bc=1))
shapes = ("000 100 010", "000 100 110 010", "000 100 110 010 001", "000 100 010 001 101 011")
for n, shape in enumerate([*shapes, "000 100 110 010 001 101 111 011"]):
    points = [meshing.Pnt(int(x) + 2 * n, int(y), int(z)) for x, y, z in shape.split()]
    nodes = [mesh.Add(meshing.MeshPoint(point)) for point in points]
    mesh.Add((meshing.Element2D if n < 2 else meshing.Element3D)(1, nodes))
mesh.SecondOrder()
mesh.Save("shapes.vol.gz")
