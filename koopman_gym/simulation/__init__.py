"""Steps and rollouts generated from the equations of a System."""
