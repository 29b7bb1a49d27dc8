"""Steer a Turing pattern from spots to stripes, by adding and taking away the activator.

    ∂a/∂t − Δa     = k (0.1 − a + a²b) + u
    ∂b/∂t − 10 Δb  = k (0.9 − a²b)

These are Schnakenberg's kinetics. Both patterns are the model's own: each grows from a ripple of its shape.
"""

from firedrake import *

import fem_ocp

mesh = UnitSquareMesh(48, 48, diagonal="crossed")
W = FunctionSpace(mesh, "CG", 1, name="activator") * FunctionSpace(mesh, "CG", 1, name="substrate")
(q, r), x = TestFunctions(W), SpatialCoordinate(mesh)
rate = 400


def kinetics(w):
    a, b = split(w)
    return -rate * ((0.1 - a + a**2 * b) * q + (0.9 - a**2 * b) * r) * dx(degree=2)


model = dict(V=W, bcs=[], diffusivity={"activator": 1, "substrate": 10}, nonlinear_form=kinetics)


def grown(ripple):
    start = {"activator": 1 + 0.3 * ripple, "substrate": 0.9}
    growth = fem_ocp.ControlProblem(**model, initial_state=start, final_time=0.1, steps=2, tolerance=1e-2)
    return growth.simulate().state[-1]


spots = grown(cos(3 * pi * x[0]) * cos(2 * pi * x[1]))
stripes = grown(cos(4 * pi * x[0]))

# The activator follows a blend of the two patterns, and then holds the stripes.
final_time = 0.04
first, last = spots.subfunctions[0], stripes.subfunctions[0]
problem = fem_ocp.ControlProblem(
    **model,
    initial_state=spots,
    target={"activator": lambda t: first + min(1, 1.5 * t / final_time) * (last - first)},
    control_measure={"activator": dx},
    control_bounds={"activator": (-60, 60)},
    gamma=1e-6,
    final_time=final_time,
    steps=40,
    scheme="crank-nicolson",
)
solution = problem.solve()

figure = solution.plot([0, 0.01, 0.02, 0.04])
if COMM_WORLD.rank == 0:
    figure.savefig("pattern.png")
    print(f"{solution}\nWrote pattern.png")
