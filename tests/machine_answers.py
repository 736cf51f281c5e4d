"""Answers for loops with feedback, tracking and model-based laws.

They come from the same separate implementation as those of answers.py. machine.py has the same
equations in dense matrices.
"""

CASES = {
    "dead time": (
        {
            "axes": {"g": [0.5], "tau": [0.2], "d": [2]},
            "plant": {
                "continuous": True,
                "dt": 0.1,
                "shift": 2,
                "num": [4],
                "den": [1, 4],
                "delay": "tau",
            },
            "learning": {"gain": "g", "lead": "d"},
            "filter": {"taps": {"-1": 0.25, "0": 0.5, "1": 0.25}},
            "trial": {"samples": 60},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30},
        },
        {
            (0, 0, 0): {
                "z_peak": [1.0, 1.0, 0.6594066496],
                "sigma": 0.63819679461,
                "rho": 0.783550054816,
                "error_start": 0.607247779965,
                "error_final": 0.00277766845753,
                "error_max": 0.607247779965,
                "input_peak": 1.01352304937,
                "settled_at": 4.0,
            }
        },
    ),
    "feedforward": (
        {
            "axes": {"g": [500], "kp": [800], "m": [1.3], "d": [6], "wc": [0.08]},
            "plant": {"continuous": True, "dt": 0.005, "num": [1], "den": ["m", 4, 0]},
            "controller": {"kp": "kp", "ki": 2000, "kd": 40, "tf": 0.004},
            "learning": {"gain": "g", "lead": "d"},
            "filter": {"cutoff": "wc"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30, "noise": 1e-05},
        },
        {
            (0, 0, 0, 0, 0): {
                "z_peak": [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0],
                "sigma": 0.438075846045,
                "rho": 0.605864565563,
                "error_start": 0.0646593163669,
                "error_final": 0.00665529406185,
                "error_max": 0.0646593163669,
                "input_peak": 77.1563021728,
                "settled_at": 0.0,
                "noise_gain": 1.00979,
                "error_expected": 0.0066553,
            }
        },
    ),
    "filtfilt": (
        {
            "axes": {"g": [1], "d": [3], "wc": [0.3], "wr": [130]},
            "plant": {
                "continuous": True,
                "dt": 0.01,
                "gain": "1369*wr**2",
                "poles": [
                    "-18.5 + 32.04j",
                    "-18.5 - 32.04j",
                    "wr*(-0.1 + 0.995j)",
                    "wr*(-0.1 - 0.995j)",
                ],
            },
            "learning": {"gain": "g", "lead": "d"},
            "filter": {"cutoff": "wc", "order": 2, "ends": "filtfilt"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            "eigen": {},
            "tracking": {
                "reference": "sin(pi*t)**2",
                "iterations": 30,
                "limit": 0.98,
                "target": 0.3,
            },
        },
        {
            (0, 0, 0, 0): {
                "z_peak": [1.0, 1.0, 1.0, 0.472846119884],
                "sigma": 1.22612005753,
                "rho": 1.00001425192,
                "error_start": 0.609815545883,
                "error_final": 0.00284036035653,
                "error_max": 0.609815545883,
                "input_peak": 0.98,
                "settled_at": 1.0,
            }
        },
    ),
    "forgetting": (
        {
            "axes": {"g": [0.8], "d": [3], "q": [0.99], "wr": [110]},
            "plant": {
                "continuous": True,
                "dt": 0.01,
                "gain": "1369*wr**2",
                "poles": [
                    "-18.5 + 32.04j",
                    "-18.5 - 32.04j",
                    "wr*(-0.1 + 0.995j)",
                    "wr*(-0.1 - 0.995j)",
                ],
            },
            "learning": {"gain": "g", "lead": "d"},
            "filter": {"taps": {"-1": "q/4", "0": "q/2", "1": "q/4"}, "on": "memory"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30, "noise": 0.001},
        },
        {
            (0, 0, 0, 0): {
                "z_peak": [0.99, 0.99, 0.99, 0.560881286481],
                "sigma": 0.734281307581,
                "rho": 0.846478155574,
                "error_start": 0.609815545883,
                "error_final": 0.00767575774513,
                "error_max": 0.609815545883,
                "input_peak": 0.981210114524,
                "settled_at": 2.0,
                "noise_gain": 1.08383,
                "error_expected": 0.0077519,
            }
        },
    ),
    "open": (
        {
            "axes": {"g": [1.3], "d": [3], "wc": [0.4], "wr": [110]},
            "plant": {
                "continuous": True,
                "dt": 0.01,
                "gain": "1369*wr**2",
                "poles": [
                    "-18.5 + 32.04j",
                    "-18.5 - 32.04j",
                    "wr*(-0.1 + 0.995j)",
                    "wr*(-0.1 - 0.995j)",
                ],
            },
            "learning": {"gain": "g", "lead": "d"},
            "filter": {"cutoff": "wc"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30, "noise": 0.001},
        },
        {
            (0, 0, 0, 0): {
                "z_peak": [1.0, 1.0, 1.0, 0.634601486332],
                "sigma": 0.444850773505,
                "rho": 0.659048531994,
                "error_start": 0.609815545883,
                "error_final": 0.00036610004391,
                "error_max": 0.609815545883,
                "input_peak": 1.29977236843,
                "settled_at": 2.0,
                "noise_gain": 1.2259,
                "error_expected": 0.0012794,
            }
        },
    ),
    "serial": (
        {
            "axes": {"g": [1], "m": [1.3], "d": [4], "wc": [0.15]},
            "plant": {"continuous": True, "dt": 0.005, "num": [1], "den": ["m", 4, 0]},
            "controller": {"gain": 9000, "num": [1, -0.9], "den": [1, -0.3], "inject": "reference"},
            "learning": {"gain": "g", "lead": "d"},
            "filter": {"cutoff": "wc"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30},
        },
        {
            (0, 0, 0, 0): {
                "z_peak": [1.0, 1.0, 1.0, 1.0, 0.387575086914],
                "sigma": 0.139321046179,
                "rho": 0.344008443978,
                "error_start": 0.0373505866577,
                "error_final": 0.00239593955974,
                "error_max": 0.0373505866577,
                "input_peak": 0.0570935548657,
                "settled_at": 2.0,
            }
        },
    ),
    "skip": (
        {
            "axes": {"g": [0.9], "B": [0.5]},
            "plant": {"num": [0.1, 0.7, 0], "den": [1, "-B", 0]},
            "learning": {"gain": "g", "lead": 1},
            "trial": {"samples": 60, "skip": 1},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "1 + t", "iterations": 8},
        },
        {
            (0, 0): {
                "z_peak": [1.0, 0.64],
                "sigma": 0.409362594596,
                "rho": 0.628303254671,
                "error_start": 1.53584014178,
                "error_final": 0.00152615805759,
                "error_max": 1.53584014178,
                "input_peak": 1.8,
                "settled_at": 3.0,
            }
        },
    ),
    "gradient": (
        {
            "axes": {"g": [1.9], "wr": [130]},
            "plant": {
                "continuous": True,
                "dt": 0.01,
                "gain": "1369*wr**2",
                "poles": [
                    "-18.5 + 32.04j",
                    "-18.5 - 32.04j",
                    "wr*(-0.1 + 0.995j)",
                    "wr*(-0.1 - 0.995j)",
                ],
            },
            "model": {"at": {"wr": 120}},
            "learning": {"law": "gradient", "gain": "g"},
            "trial": {"samples": 120},
            "zdomain": {},
            "eigen": {"radius": False},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30},
        },
        {
            (0, 0): {
                "z_peak": [1.76608855176],
                "sigma": 2.99361909342,
                "error_start": 0.609815545883,
                "error_final": 6326.31353234,
                "error_max": 6326.31353234,
                "input_peak": 9149.53954198,
                "settled_at": 0.0,
            }
        },
    ),
    "inverse, feedback": (
        {
            "axes": {"g": [0.8], "kp": [800], "wc": [0.3], "m": [1.4]},
            "plant": {"continuous": True, "dt": 0.005, "num": [1], "den": ["m", 4, 0]},
            "controller": {"kp": "kp", "kd": 40, "tf": 0.004},
            "model": {"at": {"m": 1}},
            "learning": {"law": "inverse", "gain": "g"},
            "filter": {"cutoff": "wc"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30},
        },
        {
            (0, 0, 0, 0): {
                "z_peak": [0.480981288476],
                "sigma": 0.242768853667,
                "rho": 0.459518399376,
                "error_start": 0.0641559745818,
                "error_final": 0.00078243031898,
                "error_max": 0.0641559745818,
                "input_peak": 87.0581359236,
                "settled_at": 2.0,
            }
        },
    ),
    "inverse": (
        {
            "axes": {"g": [1], "wc": [0.6], "wr": [130]},
            "plant": {
                "continuous": True,
                "dt": 0.01,
                "gain": "1369*wr**2",
                "poles": [
                    "-18.5 + 32.04j",
                    "-18.5 - 32.04j",
                    "wr*(-0.1 + 0.995j)",
                    "wr*(-0.1 - 0.995j)",
                ],
            },
            "model": {"at": {"wr": 120}},
            "learning": {"law": "inverse", "gain": "g"},
            "filter": {"cutoff": "wc"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            "eigen": {},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30, "noise": 0.001},
        },
        {
            (0, 0, 0): {
                "z_peak": [0.690895604941],
                "sigma": 4.66138265435,
                "rho": 0.848949423603,
                "error_start": 0.609815545883,
                "error_final": 0.000432895964485,
                "error_max": 0.609815545883,
                "input_peak": 0.99414535755,
                "settled_at": 1.0,
                "noise_gain": 1.25131,
                "error_expected": 0.00132408,
            }
        },
    ),
    "optimal, feedback": (
        {
            "axes": {"r": [1e-06], "kp": [800], "m": [2.5]},
            "plant": {"continuous": True, "dt": 0.005, "num": [1], "den": ["m", 4, 0]},
            "controller": {"kp": "kp", "ki": 2000, "kd": 40, "tf": 0.004},
            "model": {"at": {"m": 1}},
            "learning": {"law": "optimal", "change_weight": "r"},
            "trial": {"samples": 120},
            "zdomain": {},
            "eigen": {"radius": False},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30},
        },
        {
            (0, 0, 0): {
                "z_peak": [1.0],
                "sigma": 0.999999997964,
                "error_start": 0.137871904546,
                "error_final": 0.000854159254262,
                "error_max": 0.137871904546,
                "input_peak": 145.484499249,
                "settled_at": 3.0,
            }
        },
    ),
    "optimal": (
        {
            "axes": {"r": [1], "s": [0.1], "wr": [130]},
            "plant": {
                "continuous": True,
                "dt": 0.01,
                "gain": "1369*wr**2",
                "poles": [
                    "-18.5 + 32.04j",
                    "-18.5 - 32.04j",
                    "wr*(-0.1 + 0.995j)",
                    "wr*(-0.1 - 0.995j)",
                ],
            },
            "model": {"num": [1369], "den": [1, 37, 1369]},
            "learning": {"law": "optimal", "change_weight": "r", "input_weight": "s"},
            "trial": {"samples": 120, "map": "input"},
            "zdomain": {},
            # Rounding moves the eigenvalues that crowd round r / (r + s) by 1e-4, and so rho too.
            "eigen": {"radius": "verdict"},
            "tracking": {"reference": "sin(pi*t)**2", "iterations": 30, "noise": 0.001},
        },
        {
            (0, 0, 0): {
                "z_peak": [0.918422708553],
                "sigma": 0.843027216259,
                "error_start": 0.609815545883,
                "error_final": 0.0550758162191,
                "error_max": 0.609815545883,
                "input_peak": 0.904630394879,
                "settled_at": 7.0,
                "noise_gain": 1.0275,
                "error_expected": 0.0550854,
            }
        },
    ),
}
