"""Newton's methods for a control field with nonlinear terms or bounds: plain, semismooth and interior-point."""
