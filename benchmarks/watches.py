"""Cases with a burn window and an uncertain orbit, each with the time and the observer to ask about."""

HALO = {
    "dynamics": {"model": "crtbp", "system": "earth-moon"},
    "case": [
        {
            "name": "case",
            "orbit": "nrho-9-2",
            "dv_max": "2 m/s",
            "burn": {"until": "3 d"},
            "span": "6 d",
            "uncertainty": {"position": "1 km", "velocity": "1 cm/s"},
        }
    ],
}
GEO = {
    "dynamics": {
        "model": "ephemeris",
        "gravity": 8,
        "solar_pressure": {"area": "40 m2", "mass": "2000 kg", "cr": 1.3},
    },
    "case": [
        {
            "name": "case",
            "state": [22781.306425, 35479.782603, 0, -2.587237, 1.661246, 0.003],
            "time": "2024-03-01T00:00:00 UTC",
            "dv_max": "2 m/s",
            "burn": {"until": "2 d"},
            "span": "3 d",
            "uncertainty": {"position": "500 m", "velocity": "3 cm/s", "acceleration": "3e-8 m/s2"},
        }
    ],
}
LOW = {
    "dynamics": {"model": "two-body", "body": "earth"},
    "case": [
        {
            "name": "case",
            "state": [7000, 0, 0, 0, 4.7, 5.9],
            "dv_max": "1 m/s",
            "burn": {"until": "12 h"},
            "span": "24 h",
            "uncertainty": {"position": "100 m", "velocity": "0.1 m/s", "acceleration": "1e-7 m/s2"},
        }
    ],
}
_AS_A_TLE = {"name": "case", "dv_max": "1 m/s", "uncertainty": {"position": "1 km", "velocity": "1 m/s"}}
FROM_A_TLE = {
    "dynamics": {"model": "ephemeris", "gravity": 30, "drag": {"area": "10 m2", "mass": "1000 kg"}},
    "case": [
        _AS_A_TLE
        | {"state": [1093.074019, -1036.077324, 6733.899278, 1.086921556, -7.408187624, -1.312233419]}
        | {"time": "2024-04-09T12:00:00 UTC", "burn": {"until": "20 h"}, "span": "24 h"}
    ],
}


def four_days(share=1.0):
    times = {"burn": {"until": f"{4 * share} d"}, "span": f"{5 * share} d"}
    return {"dynamics": LOW["dynamics"], "case": [_AS_A_TLE | {"state": LOW["case"][0]["state"]} | times]}


WATCHES = {
    "halo": (HALO, "5.5 d", {"body": "earth"}),
    "geo": (GEO, "2.7 d", {"latitude": "30 deg", "longitude": "-100 deg"}),
    "low": (LOW, "22 h", {"position": [90000, 50000, 0]}),
}
# JPL's L1 northern halo 678, from its Three-Body Periodic Orbits catalog. At 0.313T its set is a thin sheet.
THIN_HALO, THIN_PERIOD = [0.74874314456942, 0, 0.64132455502387, 0, 0.24573843213898, 0], 2.93458944316274
