"""The equation d/dt E(y) + F(y, m, t) = 0, its time steps with their tangent and adjoint, and the reduced problem."""
