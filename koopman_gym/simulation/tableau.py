"""How a flow is stepped, on every path.

1. Use the formula if there is one (see `closed_form`). If not, take one step by Taylor series (see
   `taylor`), and keep it if it passes its two tests.
2. Otherwise take 1, 2, 4, ... Dormand-Prince 5(4) substeps, until each substep's error estimate and
   the difference from the result before are all under TOLERANCE. The difference covers the growth
   of errors within the step; the estimates keep two wrong results from agreeing by chance.
3. Otherwise the step is stiff or blows up, and `careful` takes it.

Tolerances are relative to 1 + |value|, for each state and for the cost.
"""

TOLERANCE = 3e-7

# Row i builds stage i + 1 from the earlier slopes; the last row is the fifth-order result.
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
