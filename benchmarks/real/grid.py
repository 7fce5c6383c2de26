"""AC power flow in the IEEE 30-bus system, with 20 uncertain loads and two wind farms.

`ieee30.npz` has the admittances, set points and ratings of pandapower's `case30`, which comes from
MATPOWER and from Alsac and Stott (1974).
"""

from functools import cache
from pathlib import Path

import numpy as np

_FARMS = [25, 29]  # their buses
_LINES, _LOAD_BUSES = 41, 24

# Line 9 is overloaded in the base case, and has an emergency rating.
ABOVE = np.r_[np.where(np.arange(_LINES) == 9, 135.0, 100.0), np.full(_LOAD_BUSES, 1.03)]
BELOW = np.r_[np.full(_LINES, -np.inf), np.full(_LOAD_BUSES, 0.96)]


@cache
def _network() -> dict[str, np.ndarray]:
    return dict(np.load(Path(__file__).with_name("ieee30.npz")))


def _voltages(injected: np.ndarray) -> np.ndarray:
    """By Newton's method in polar form; NaN if it does not converge."""
    net = _network()
    admittance, loads, free = net["Y"], net["pq"], np.r_[net["pv"], net["pq"]]
    voltages = net["V"].astype(complex)
    for _ in range(15):
        flows = voltages[:, None] * np.conj(admittance * voltages)
        powers = flows.sum(1)
        residual = np.r_[(powers - injected).real[free], (powers - injected).imag[loads]]
        if np.abs(residual).max() < 1e-9:
            return voltages
        by_angle, by_log_size = 1j * (np.diag(powers) - flows), np.diag(powers) + flows
        jacobian = np.c_[by_angle[:, free], by_log_size[:, loads]]
        step = np.linalg.solve(np.r_[jacobian.real[free], jacobian.imag[loads]], -residual)
        voltages[free] *= np.exp(1j * step[: len(free)])
        voltages[loads] *= np.exp(step[len(free) :])
    return voltages * np.nan


def state(x: np.ndarray) -> np.ndarray:
    """`(n, 65)`: the lines' loadings in per cent, then the load buses' voltages per unit.

    The inputs are the factors on the loads, and the farms' outputs in MW.
    """
    net, rows = _network(), []
    for point in x:
        injected = net["S"].copy()
        injected[net["at"]] -= net["load"] * point[:-2]
        injected[_FARMS] += point[-2:] / 100
        voltages = _voltages(injected)
        currents = np.abs([net["Yf"] @ voltages, net["Yt"] @ voltages]).max(0)
        rows.append(np.r_[100 * currents / net["rating"], np.abs(voltages[net["pq"]])])
    return np.array(rows)
