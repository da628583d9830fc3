"""How to write here what people write in other languages."""

_SWITCH = (
    "There are no conditions. Use min and max for a kink, such as max(x, 0), or a smooth switch: "
    "a + (b - a)*(1 + tanh(x/0.01))/2 is a where x < 0, and b where x > 0."
)
_CLOCK = (
    'Equations have no time. Add a clock: a state t with equation = "1" (for a map, "t + 1") and '
    "start = 0."
)
_REMAINDER = (
    "There is no remainder. For an angle, write angle = true under its state; wrap(x) gives x "
    "within pi of zero."
)
_CLIP = "Write min(max(x, low), high). An input needs none: it is clipped to its `limits`."
_JUMP = "It jumps, so no step is accurate across it. Use tanh(x/0.01) for the sign of x."
_MODULES = ("np", "numpy", "math", "sp", "sympy", "torch", "jnp", "ca", "casadi", "scipy")

FOR_SYMBOLS = {
    **dict.fromkeys(("t", "time"), _CLOCK),
    **dict.fromkeys(("if", "else"), _SWITCH),
    **{module: f"Leave out '{module}.': write sin(x), pi and so on." for module in _MODULES},
    "e": "For Euler's number write exp(1), and exp(x) for its powers.",
    "dt": "To use the step's length in an equation, give it as a parameter too.",
}
FOR_FUNCTIONS = {
    **dict.fromkeys(("sign", "sgn"), _JUMP),
    **dict.fromkeys(("heaviside", "step", "if", "where", "piecewise", "if_else"), _SWITCH),
    **dict.fromkeys(("clip", "clamp", "sat", "saturate"), _CLIP),
    **dict.fromkeys(("mod", "fmod", "rem"), _REMAINDER),
    **dict.fromkeys(("pow", "power"), "Write a power with '^'."),
    **dict.fromkeys(("maximum", "relu"), "Write max(a, b)."),
    "minimum": "Write min(a, b).",
}
FOR_TOKENS = {
    **dict.fromkeys(("if", "else", "<", ">", "?"), _SWITCH),
    "%": _REMAINDER,
    "=": "Give the right-hand side only.",
    "[": "There are no vectors. Give each state a name of its own, such as x1.",
}
FOR_AN_INPUT = "If it is an input, declare it with its limits: [inputs.{0}] and limits = [-1, 1]."
