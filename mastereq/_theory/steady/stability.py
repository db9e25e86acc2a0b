"""Whether small disturbances of a steady state die away."""

import numpy as np
from numpy.typing import NDArray

from mastereq._theory.steady.balance import Balance
from mastereq._theory.steady.search import Found
from mastereq._theory.system import Vector


def stability(balance: Balance, found: Found) -> tuple[str, tuple[complex, ...]]:
    """The verdict, and the eigenvalues. A real part that round-off could have made is 0."""
    state = found.root.state
    values, noise = _eigenvalues(balance, state)
    if not np.isfinite(noise):
        return "marginal", ()
    if len(values) and not found.free:
        nearby, _ = _eigenvalues(balance, state * np.exp(found.root.doubt))
        noise = noise + 2 * abs(values[:, None] - nearby).min(axis=1, initial=np.inf if len(nearby) else 0)
    values = np.where(abs(values.real) > noise, values.real, 0) + 1j * np.where(
        abs(values.imag) > noise, values.imag, 0
    )
    values = values[np.argsort(abs(values))]
    values[: len(found.free)] = 0
    leading = values[len(found.free) :].real.max(initial=-np.inf)
    if len(found.free) == len(values) > 0:
        leading = 0
    verdict = "unstable" if leading > 0 else "stable" if leading < 0 else "marginal"
    return verdict, tuple(sorted(map(complex, values), key=lambda value: (-value.real, -value.imag)))


def _eigenvalues(balance: Balance, state: Vector) -> tuple[NDArray[np.complex128], Vector]:
    with np.errstate(all="ignore"):
        slopes = balance.flows.derivatives(state, balance.scale)
        jacobian = balance.conserved.reduced(balance.changes @ slopes)
        gross = np.einsum("vf,fv->v", abs(balance.changes), abs(slopes)).max(initial=0)
    if not np.isfinite(jacobian).all():
        return np.zeros(0, complex), np.array(np.nan)
    values = np.linalg.eigvals(jacobian).astype(complex)
    return values, np.array(2e-14 * max(gross, abs(values).max(initial=0)))
