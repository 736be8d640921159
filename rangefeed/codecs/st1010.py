"""MISB ST 1010.2: the standard deviations and correlations of other items of a set.

The pack (an SDCC-FLP, §7, Table 4) names no items. It describes the N items that come just before
it in the parent set, in the order in which they were sent (§8.1.3, ST 1010.2-13):

    N               BER-OID, the size of the matrix
    parse control   one or two bytes, shown below
    bit vector      only if sparse: a bit for each correlation, set if it is sent (§6.3.4)
    sigmas          N standard deviations of Slen bytes each; none if Slen is 0
    correlations    the upper triangle by rows, of Clen bytes each; none if Clen is 0

    bit                 7   6    5    4    3    2    1    0
    mode 1 (§6.3.2.1)   0   [    Slen   ]  CS   [   Clen   ]
    mode 2 (§6.3.2.2)   1   0    CS   Cf   [      Clen     ]
                        0   0    0    Sf   [      Slen     ]

CS says that the correlations are sparse. Cf and Sf choose ST 1201 IMAP over IEEE floats. In mode 1,
correlations are always IMAP, and the parent standard decides for the sigmas. A correlation's IMAP
bounds are −1 and 1, and a sigma's come from the parent standard.
"""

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
_MAX_SIGMA = 1e12  # so that the product of any two is finite
_SIGMA_BYTES, _RHO_BYTES = 4, 3  # as we write them
_CACHED_BYTES = 512
_ROUNDING = 0.05  # how far the rounding of one-byte correlations can lower an eigenvalue

# The fields of the parse control, in mode 1 and in mode 2.
_MODE_1_SLEN_SHIFT, _MODE_1_SPARSE, _MODE_1_CLEN = 4, 0x08, 0x07
_SPARSE, _IS_IMAP, _LENGTH = 0x20, 0x10, 0x0F


@dataclass(frozen=True, slots=True)
class Covariance:
    """The uncertainty of some items of a set, as standard deviations and correlations."""

    tags: tuple[int, ...]  # of the parent set
    # NaN for one that was not measured, and infinity for one that is above its maximum.
    sigmas: tuple[float, ...]  # empty if the pack holds only correlations
    correlations: tuple[float, ...] = ()  # the upper triangle by rows; empty means zeros

    @property
    def matrix(self) -> NDArray[np.float64]:
        """The covariance matrix, in the order of `tags`.

        A sigma that is NaN or infinite shows on the diagonal alone. If no sigmas were sent, the
        whole diagonal is NaN.
        """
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
        """Whether there are sigmas, and the correlations of the finite ones are possible.

        Correlations that can all be true at once form a matrix with no negative eigenvalue.
        """
        if not self.sigmas or not any(self.correlations):
            return bool(self.sigmas)
        ones = tuple(float(math.isfinite(sigma)) for sigma in self.sigmas)
        unit = Covariance(self.tags, ones, self.correlations)
        return bool(np.linalg.eigvalsh(unit.matrix)[0] > -_ROUNDING)


@dataclass(frozen=True, slots=True)
class _ParseControl:
    """How a pack's sigmas and its correlations (rho) are coded."""

    sparse: bool
    sigma_bytes: int
    sigma_is_imap: bool
    rho_bytes: int
    rho_is_imap: bool


def decode(
    value: Buffer, preceding: Sequence[int], sigma_bounds: Mapping[int, float] | None = None
) -> Covariance:
    """Decodes a pack. `preceding` lists the parent set's tags up to it, in the order sent.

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
    """Decodes a pack from its parse control on: the bit vector, sigmas and correlations."""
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
        elif tag in sigma_bounds:
            sigmas.append(_sigma(max(st1201.decode_unbounded(item, 0, sigma_bounds[tag]), 0)))
        else:
            raise DecodeError(f"the sigma of tag {tag} is in IMAP form, but has no bounds")
    correlations = [0.0] * pairs if control.rho_bytes else []
    for index in (index for index, sent in enumerate(is_sent) if sent):
        item, at = value[at : at + control.rho_bytes], at + control.rho_bytes
        rho = st1201.decode_clamped(item, -1, 1) if control.rho_is_imap else klv.read_float(item)
        correlations[index] = 0.0 if math.isnan(rho) else rho  # unknown counts as zero (§6.2)
    if not all(-1 <= rho <= 1 for rho in correlations):
        raise DecodeError("a correlation is outside -1 to 1")
    return Covariance(tags, tuple(sigmas), tuple(correlations))


def _read_control(value: Buffer, at: int, parent_uses_imap: bool) -> tuple[_ParseControl, int]:
    """Returns the parse control and the offset after it. Its length tells the mode."""
    bits, end = klv.read_oid(value, at)
    if end - at == 1:
        slen, clen = bits >> _MODE_1_SLEN_SHIFT, bits & _MODE_1_CLEN
        return _ParseControl(bool(bits & _MODE_1_SPARSE), slen, parent_uses_imap, clen, True), end
    if end - at > 2:
        raise DecodeError("a covariance's parse control is over two bytes long")
    rho, sigma = ((byte & _LENGTH, bool(byte & _IS_IMAP)) for byte in value[at:end])
    return _ParseControl(bool(value[at] & _SPARSE), *sigma, *rho), end


def _sigma(sent: float) -> float:
    """Returns a standard deviation as `Covariance` holds it."""
    if sent < 0:
        raise DecodeError("a standard deviation is negative")
    if sent == 0:  # the measurement was not made (§6.2)
        return math.nan
    return math.inf if sent > _MAX_SIGMA else sent


def encode(covariance: Covariance) -> bytes:
    """Returns the pack, in mode 2, with float32 sigmas and IMAP correlations.

    In its set, the pack must come straight after the items of `covariance.tags`.
    """
    size, sigmas, correlations = len(covariance.tags), covariance.sigmas, covariance.correlations
    if len(sigmas) not in (0, size) or len(correlations) not in (0, size * (size - 1) // 2):
        raise ValueError(f"the sigmas or correlations do not fit {size} tags")
    if any(sigma < 0 or _MAX_SIGMA < sigma < math.inf for sigma in sigmas):
        raise ValueError("a standard deviation is negative or huge")
    sent = [rho for rho in correlations if rho]
    sparse = 0 < len(sent) < len(correlations)
    rho_control = klv.CONTINUES | _IS_IMAP | _SPARSE * sparse | (_RHO_BYTES if sent else 0)
    pack = klv.encode_oid(size) + bytes([rho_control, _SIGMA_BYTES if sigmas else 0])
    if sparse:
        pack += np.packbits(np.array(correlations) != 0).tobytes()
    pack += struct.pack(f">{len(sigmas)}f", *(0 if math.isnan(each) else each for each in sigmas))
    return pack + b"".join(st1201.encode(rho, -1, 1, _RHO_BYTES) for rho in sent)
