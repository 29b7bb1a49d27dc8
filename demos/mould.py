"""The shortest cycle of an injection mould, by the flow of its cooling water.

A strip of polypropylene lies on a steel plate, with a contact resistance between them. Water runs through a channel
under the plate. The part may be ejected once its surface is below EJECTION at both ends. The water's own warming makes
the far end the later one. Pumping has a price, so the flow is fast only while it gains the most time.

Units are SI and °C. The water moves as a plug, and its film coefficient grows with its speed, as Dittus and Boelter's.
"""

from firedrake import *

import fem_ocp

LENGTH, CHANNEL, PLATE, PART = 0.3, 0.002, 0.006, 0.002
CONTACT, MELT, MOULD, INLET, EJECTION = 2000, 220, 50, 20, 80
CAPACITY = {"water": 4.18e6, "steel": 3.6e6, "part": 2.2e6}
CONDUCTIVITY = {"water": 30, "steel": 30, "part": 0.18}  # turbulence mixes the water
WATER, STEEL, PLASTIC, WALL, CAVITY = 11, 12, 13, 14, 15

mesh = RectangleMesh(20, 20, LENGTH, CHANNEL + PLATE + PART, quadrilateral=True)
height = SpatialCoordinate(mesh)[1]
cells, facets = FunctionSpace(mesh, "DG", 0), FunctionSpace(mesh, "HDiv Trace", 0)
places = {
    WATER: (cells, height < CHANNEL),
    STEEL: (cells, abs(height - CHANNEL - PLATE / 2) < PLATE / 2),
    PLASTIC: (cells, height > CHANNEL + PLATE),
    WALL: (facets, abs(height - CHANNEL) < 1e-9),
    CAVITY: (facets, abs(height - CHANNEL - PLATE) < 1e-9),
}
marks = [Function(space).interpolate(conditional(inside, 1, 0)) for space, inside in places.values()]
mesh = RelabeledMesh(mesh, marks, list(places))

W = MixedFunctionSpace([FunctionSpace(mesh, "CG", 1, name=name) for name in ("part", "steel", "water")])
(part, steel, water), (p, s, w) = TrialFunctions(W), TestFunctions(W)
speed, duration = Constant(0.3), Constant(30)
film = 5000 * speed**0.8

problem = fem_ocp.ControlProblem(
    W,
    final_time=duration,
    steps=12,
    support={"water": dx(WATER), "steel": dx(STEEL), "part": dx(PLASTIC)},
    capacity=CAPACITY,
    diffusivity=CONDUCTIVITY,
    velocity={"water": (speed, 0)},
    initial_state={"water": INLET, "steel": MOULD, "part": MELT},
    bcs=DirichletBC(W.sub(2), INLET, 1),
    form=avg(CONTACT * (part - steel) * (p - s)) * dS(CAVITY) + avg(film * (steel - water) * (s - w)) * dS(WALL),
    actuators={"speed (m/s)": fem_ocp.Actuator(speed, bounds=(0.02, 1))},
    gamma=0.3,
    unknowns={"cycle": fem_ocp.Unknown(duration, bounds=(5, 120), price=1)},
    sensors={
        name: fem_ocp.Sensor((x, CHANNEL + PLATE + PART), component="part", terminal_bounds=(None, EJECTION))
        for name, x in (("part at the inlet", 0), ("part at the outlet", LENGTH))
    }
    | {"water at the outlet": fem_ocp.Sensor((LENGTH, CHANNEL / 2), component="water")},
    tolerance=5e-3,
)
cycle = problem.solve(options_prefix="")

figure = cycle.plot(times=[2, cycle.estimates["cycle"]], time_unit="s")
for axes in figure.subfigs[1].axes:
    axes.set_aspect("auto")
figure.suptitle(f"The part is ejected after {cycle.estimates['cycle']:.1f} s")
if COMM_WORLD.rank == 0:
    figure.savefig("mould.png")
    print(f"{cycle}\nWrote mould.png")
