"""The catalogue's engineering plants, in SI units unless stated.

Physical parameters come from the sources in docs/environments.md. Starts, limits and costs are
ours, chosen so that a linear controller does badly and the optimum still reaches the target.
"""

from typing import Any

BURGERS_POINTS = 32
_BURGERS_ACTUATORS = 5


def cart_pole() -> dict[str, Any]:
    """A pole swung up on a bounded track"""
    return {
        "parameters": {"m_cart": 1.0, "m_pole": 0.1, "l": 0.5, "g": 9.8},  # l is half the pole.
        "definitions": {
            "mass": "m_cart + m_pole",
            "push": "(F + m_pole*l*w^2*sin(th))/mass",
            "spin_up": "(g*sin(th) - push*cos(th))/(l*(4/3 - m_pole*cos(th)^2/mass))",
        },
        "equations": {
            "x": "v",
            "v": "push - m_pole*l*spin_up*cos(th)/mass",
            "th": "w",
            "w": "spin_up",
        },
        "angle": ["th"],
        "start": {"x": 0.5, "v": 0.5, "th": ("pi - 0.5", "pi + 0.5"), "w": 0.5},
        "bounds": {"x": 2.4},
        "limits": {"F": 10},
        "Q": [1, 0.1, 10, 0.1],
        "R": 0.01,
        "dt": 0.04,
    }


def sensed_cart_pole() -> dict[str, Any]:
    """CartPole, with noisy positions and no velocities"""
    return cart_pole() | {"sensors": {"x": 0.005, "th": 0.01}}  # As from a camera


def acrobot() -> dict[str, Any]:
    """Two links swung up by the elbow alone"""
    lengths = {"l1": 1.0, "c1": 0.5, "c2": 0.5}  # The first link, and to each centre of mass
    return {
        "parameters": {"m1": 1.0, "m2": 1.0, **lengths, "I1": 1.0, "I2": 1.0, "g": 9.8},
        "definitions": {
            "M22": "I2 + m2*c2^2",
            "M12": "M22 + m2*l1*c2*cos(q2)",
            "M11": "I1 + m1*c1^2 + m2*l1^2 + 2*M12 - M22",
            "coupling": "m2*l1*c2*sin(q2)",
            "weight2": "m2*c2*g*sin(q1 + q2)",
            "torque1": "coupling*w2*(2*w1 + w2) - (m1*c1 + m2*l1)*g*sin(q1) - weight2",
            "torque2": "tau - coupling*w1^2 - weight2",
            "det": "M11*M22 - M12^2",
        },
        "equations": {
            "q1": "w1",
            "q2": "w2",
            "w1": "(M22*torque1 - M12*torque2)/det",
            "w2": "(M11*torque2 - M12*torque1)/det",
        },
        "angle": ["q1", "q2"],
        "target": {"q1": "pi"},
        "start": 0.1,
        "bounds": {},
        "limits": {"tau": 10},
        "Q": [10, 10, 1, 1],
        "R": 0.1,
        "dt": 0.05,
    }


def planar_quadrotor() -> dict[str, Any]:
    """Two rotors, recovering from a large tilt"""
    return {
        "parameters": {"m": 0.486, "arm": 0.25, "J": 0.00383, "g": 9.81},
        "equations": {
            "x": "vx",
            "z": "vz",
            "th": "w",
            "vx": "-(f1 + f2)*sin(th)/m",
            "vz": "(f1 + f2)*cos(th)/m - g",
            "w": "arm*(f1 - f2)/J",
        },
        "angle": ["th"],
        "start": {"x": 2, "z": 2, "th": 2, "vx": 2, "vz": 2, "w": 3},
        "bounds": {},
        "limits": {"f1": (0, "m*g"), "f2": (0, "m*g")},
        "Q": [10, 10, 1, 1, 1, 0.04],
        "R": 0.1,
        "dt": 0.05,
    }


def varied_planar_quadrotor() -> dict[str, Any]:
    """PlanarQuadrotor, with an unknown payload, in a wind"""
    plant = planar_quadrotor()
    plant["parameters"]["wind"] = 0  # Its force, in newtons
    plant["equations"]["vx"] = "(wind - (f1 + f2)*sin(th))/m"
    ranges = {"m": ("0.8*m", "1.2*m"), "J": ("0.7*J", "1.3*J"), "wind": (-0.5, 0.5)}
    return plant | {"vary": ranges}


def quadrotor() -> dict[str, Any]:
    """Four rotors in space, thrown with a tilt and a spin"""
    inertias = {"Jx": 0.0023, "Jy": 0.0023, "Jz": 0.004}
    rotors = ("f1", "f2", "f3", "f4")
    return {
        "parameters": {"m": 0.5, "arm": 0.175, **inertias, "drag": 0.0245, "g": 9.81},
        "definitions": {"lift": "(f1 + f2 + f3 + f4)/m", "turn": "q*sin(roll) + r*cos(roll)"},
        "equations": {
            "x": "vx",
            "y": "vy",
            "z": "vz",
            "roll": "p + turn*tan(pitch)",
            "pitch": "q*cos(roll) - r*sin(roll)",
            "yaw": "turn/cos(pitch)",
            "vx": "lift*(cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw))",
            "vy": "lift*(cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw))",
            "vz": "lift*cos(roll)*cos(pitch) - g",
            "p": "(arm*(f2 - f4) + (Jy - Jz)*q*r)/Jx",
            "q": "(arm*(f3 - f1) + (Jz - Jx)*p*r)/Jy",
            "r": "(drag*(f1 - f2 + f3 - f4) + (Jx - Jy)*p*q)/Jz",
        },
        "angle": ["roll", "yaw"],
        "start": dict.fromkeys(("x", "y", "z", "vx", "vy", "vz"), 1)
        | {"roll": 1, "pitch": 0.6, "yaw": 2, "p": 2, "q": 2, "r": 2},
        "bounds": {"pitch": 1.5},  # Euler angles have no meaning at pi/2.
        "limits": dict.fromkeys(rotors, (0, "m*g/2")),
        "Q": [10, 10, 10, 1, 1, 1, 1, 1, 1, 0.1, 0.1, 0.1],
        "R": 1,
        "dt": 0.04,
    }


def reactor() -> dict[str, Any]:
    """An exothermic stirred tank, held on the brink of ignition"""
    # In minutes, litres, grams, moles, joules and kelvin
    kinetics = {"k0": 7.2e10, "Ea": 72750, "gas": 8.314, "dH": -5e4}
    tank = {"V": 100, "rho": 1000, "Cp": 0.239, "UA": 5e4}
    return {
        "parameters": {**kinetics, **tank, "q": 100, "c_feed": 1, "T_feed": 350},
        "definitions": {"reaction": "k0*exp(-Ea/(gas*T))*c", "heat_capacity": "rho*Cp"},
        "equations": {
            "c": "q/V*(c_feed - c) - reaction",
            "T": "q/V*(T_feed - T) + (UA/V*(T_jacket - T) - dH*reaction)/heat_capacity",
        },
        "target": {"c": "c_feed/(1 + V/q*k0*exp(-Ea/(gas*350)))", "T": 350},
        "start": {"c": (0.5, 1), "T": (300, 340)},
        "bounds": {},
        "limits": {"T_jacket": (270, 350)},
        "Q": [100, 0.01],
        "R": 0.001,
        "dt": 0.05,
    }


def sensed_reactor() -> dict[str, Any]:
    """Reactor, with one thermocouple and an unknown catalyst and feed"""
    ranges = {"k0": ("0.8*k0", "1.2*k0"), "T_feed": ("T_feed - 5", "T_feed + 5")}
    return reactor() | {"sensors": {"T": 0.2}, "vary": ranges}


def burgers() -> dict[str, Any]:
    """A viscous wave on a ring, at 32 points, with five actuators"""
    count, equations = BURGERS_POINTS, {}
    for i in range(count):
        left, here, right = (f"z{(i + offset) % count + 1}" for offset in (-1, 0, 1))
        diffusion = f"nu*{count**2}*({left} - 2*{here} + {right})"
        # This form of z z_x conserves energy on the grid, so no solution blows up.
        advection = f"{count}/6*({left} + {here} + {right})*({right} - {left})"
        actuator = f"u{i * _BURGERS_ACTUATORS // count + 1}"
        equations[here] = f"{diffusion} - {advection} + alpha*{here} + {actuator}"
    return {
        "parameters": {"nu": 0.001, "alpha": 0.4},
        "equations": equations,
        "start": 0.3,
        "bounds": {},
        "limits": {f"u{j + 1}": 1 for j in range(_BURGERS_ACTUATORS)},
        "Q": 1 / count,
        "R": 0.1,
        "dt": 0.3,
    }
