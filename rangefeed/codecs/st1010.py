"""MISB ST 1010: standard deviations and correlations of the items just before the pack."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rangefeed.codecs import klv, st1201
from rangefeed.codecs.faults import DecodeError
from rangefeed.codecs.klv import Buffer
from rangefeed.codecs.limits import check_limit

MAX_MEMBERS = 64
_MAX_SIGMA = 1e12  # keeps every product of two finite
_RHO_BYTES = 3
_CACHED_BYTES = 512
_ROUNDING = 0.05  # what one-byte correlations can do to an eigenvalue


@dataclass(frozen=True, slots=True)
class Covariance:
    tags: tuple[int, ...]  # of the parent set
    # NaN for one that was not measured, and infinity for one that is above its maximum.
    sigmas: tuple[float, ...]  # empty if the pack holds only correlations
    correlations: tuple[float, ...] = ()  # the upper triangle by rows; empty means zeros

    @property
    def matrix(self) -> NDArray[np.float64]:
        """A sigma that is NaN or infinite shows on the diagonal alone. No sigmas are all NaN."""
        size = len(self.tags)
        upper = np.zeros((size, size))
        if self.correlations:
            upper[np.triu_indices(size, 1)] = self.correlations
        sigmas = np.array(self.sigmas or [np.nan] * size)
        finite = np.where(np.isfinite(sigmas), sigmas, 0.0)
        matrix = np.outer(finite, finite) * (upper + upper.T)
        np.fill_diagonal(matrix, sigmas**2)
        return matrix

    @property
    def is_usable(self) -> bool:
        """Whether there are sigmas, and the finite ones' correlations can all be true at once."""
        if not self.sigmas or not any(self.correlations):
            return bool(self.sigmas)
        ones = tuple(float(math.isfinite(sigma)) for sigma in self.sigmas)
        unit = Covariance(self.tags, ones, self.correlations)
        return bool(np.linalg.eigvalsh(unit.matrix)[0] > -_ROUNDING)


@dataclass(frozen=True, slots=True)
class _ParseControl:
    sparse: bool
    sigma_bytes: int
    sigma_is_imap: bool
    rho_bytes: int
    rho_is_imap: bool


def decode(
    value: Buffer, preceding: Sequence[int], sigma_bounds: Mapping[int, float] | None = None
) -> Covariance:
    """`preceding` lists the parent's tags up to the pack, in the order sent.

    `sigma_bounds` gives the IMAP maximum of each tag's sigma, if the parent standard has them.
    """
    size, at = klv.read_oid(value)
    check_limit("covariance members", size, MAX_MEMBERS)
    if not 1 <= size <= len(preceding):
        raise DecodeError(f"a covariance of {size} items follows {len(preceding)}")
    bounds = tuple(sigma_bounds.items()) if sigma_bounds else ()
    return _decode(value, at, tuple(preceding[-size:]), bounds)


@klv.memoized(_CACHED_BYTES)  # sigmas change far less often than the values they describe
def _decode(
    value: Buffer, at: int, tags: tuple[int, ...], bounds: tuple[tuple[int, float], ...]
) -> Covariance:
    size, sigma_bounds = len(tags), dict(bounds)
    control, at = _read_control(value, at, parent_uses_imap=bool(sigma_bounds))

    pairs = size * (size - 1) // 2
    is_sent = [control.rho_bytes > 0] * pairs
    if control.sparse and control.rho_bytes:
        bits = value[at : at + (pairs + 7) // 8]
        is_sent = np.unpackbits(np.frombuffer(bits, np.uint8))[:pairs].astype(bool).tolist()
        at += (pairs + 7) // 8
    expected = at + size * control.sigma_bytes + sum(is_sent) * control.rho_bytes
    if len(value) != expected:
        raise DecodeError(f"a covariance of {size} items has {len(value)} bytes, not {expected}")

    sigmas = []
    for tag in tags if control.sigma_bytes else ():
        item, at = value[at : at + control.sigma_bytes], at + control.sigma_bytes
        if not control.sigma_is_imap:
            sigmas.append(_sigma(klv.read_float(item)))
        elif sigma_bounds and tag in sigma_bounds:
            sigmas.append(_sigma(max(st1201.decode_unbounded(item, 0, sigma_bounds[tag]), 0)))
        else:
            raise DecodeError(f"the sigma of tag {tag} is in IMAP form, but has no bounds")
    correlations = [0.0] * pairs if control.rho_bytes else []
    for index in (index for index, sent in enumerate(is_sent) if sent):
        item, at = value[at : at + control.rho_bytes], at + control.rho_bytes
        rho = st1201.decode_clamped(item, -1, 1) if control.rho_is_imap else klv.read_float(item)
        correlations[index] = 0.0 if math.isnan(rho) else rho  # unknown counts as zero
    if not all(-1 <= rho <= 1 for rho in correlations):
        raise DecodeError("a correlation is outside -1 to 1")
    return Covariance(tags, tuple(sigmas), tuple(correlations))


def _read_control(value: Buffer, at: int, parent_uses_imap: bool) -> tuple[_ParseControl, int]:
    bits, end = klv.read_oid(value, at)
    if end - at == 1:
        return _ParseControl(bool(bits & 0x08), bits >> 4, parent_uses_imap, bits & 7, True), end
    if end - at > 2:
        raise DecodeError("a covariance's parse control is over two bytes long")
    rho, sigma = value[at], value[at + 1]
    sparse = bool(rho & 0x20)
    return _ParseControl(
        sparse, sigma & 0x0F, bool(sigma & 0x10), rho & 0x0F, bool(rho & 0x10)
    ), end


def _sigma(sent: float) -> float:
    if sent < 0:
        raise DecodeError("a standard deviation is negative")
    if sent == 0:  # section 6.2: the measurement was not made
        return math.nan
    return math.inf if sent > _MAX_SIGMA else sent


def encode(covariance: Covariance) -> bytes:
    """The pack, with float32 sigmas and IMAP correlations. It must follow the items of `tags`."""
    size, sigmas, correlations = len(covariance.tags), covariance.sigmas, covariance.correlations
    if len(sigmas) not in (0, size) or len(correlations) not in (0, size * (size - 1) // 2):
        raise ValueError(f"the sigmas or correlations do not fit {size} tags")
    if any(sigma < 0 or _MAX_SIGMA < sigma < math.inf for sigma in sigmas):
        raise ValueError("a standard deviation is negative or huge")
    sent = [rho for rho in correlations if rho]
    sparse = 0 < len(sent) < len(correlations)
    control = [0x90 | sparse << 5 | (_RHO_BYTES if sent else 0), 4 if sigmas else 0]
    return b"".join(
        [
            klv.encode_oid(size),
            bytes(control),
            np.packbits(np.array(correlations) != 0).tobytes() if sparse else b"",
            struct.pack(
                f">{len(sigmas)}f", *(0 if math.isnan(sigma) else sigma for sigma in sigmas)
            ),
            *(st1201.encode(rho, -1, 1, _RHO_BYTES) for rho in sent),
        ]
    )
