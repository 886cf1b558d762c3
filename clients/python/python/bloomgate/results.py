"""What calls return. Times are in UTC."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from ._types import Layout


@dataclass(frozen=True, kw_only=True)
class Acknowledgement:
    """What every insert returns."""

    skipped_expired: int
    """Items left out because their time was already outside the window."""
    skipped_removed: int
    """Items left out because their time was not after the cut-off of a removal."""
    token: str
    """A lookup that is given this as `after` fails unless the server has the insert."""


@dataclass(frozen=True, kw_only=True)
class InsertReply(Acknowledgement):
    """The reply to `insert`."""

    maybe_present_before: list[bool]
    """Two racing inserts of one key may both get `False`. To claim a key, use `insert_new`."""


@dataclass(frozen=True, kw_only=True)
class NewItems(Acknowledgement):
    """The reply to `insert_new`."""

    is_new: list[bool]
    """A new item gets `False` at the false-positive rate, and so does one that was left out."""


@dataclass(frozen=True, kw_only=True)
class RowsInserted(Acknowledgement):
    """The reply to `insert_rows`."""

    inserted: int
    revived: int
    """Inserted rows that had no time, and were of a removed key or a forgotten scope."""


@dataclass(frozen=True, kw_only=True)
class Erasure:
    """When the bits of forgotten scopes are gone from the server's memory and files."""

    by: datetime | None
    needs: Literal["snapshots", "rebuild"] | None
    """What is lacking, if the server can name no time."""


@dataclass(frozen=True, kw_only=True)
class Removed:
    """The reply to `remove`, `remove_rows` and `forget`."""

    token: str
    erasure: Erasure | None


@dataclass(frozen=True, kw_only=True)
class Match:
    """A generation or a layer that has a key, or seems to."""

    generation_end: datetime | None
    expires_at: datetime | None


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why a key answers as it does."""

    maybe_present: bool
    matches: list[Match]
    layers: list[Match]
    """The matching keys that were imported from Redis."""
    false_positive_rate: float
    is_removed: bool
    is_forgotten: bool
    cut_off: datetime | None
    """Inserts of the key with an event time up to this are skipped."""


@dataclass(frozen=True, kw_only=True)
class Spec:
    """A filter's settings, as `Client.create` describes them."""

    capacity: int
    false_positive_rate: float
    retention: timedelta | None
    rotate_every: timedelta | None
    no_grow: bool
    shards: int | None
    seed: int | None
    layout: Layout | None


@dataclass(frozen=True, kw_only=True)
class SegmentStats:
    """The state of one segment, or of one generation's share of the slots."""

    generation_end: datetime | None
    expires_at: datetime | None
    growth: bool
    capacity: int
    shards: int
    blocks_per_key: int
    memory_bytes: int
    fill: float
    estimated_keys: int
    estimated_false_positive_rate: float


@dataclass(frozen=True, kw_only=True)
class Stats:
    """The state of a filter."""

    memory_bytes: int
    reserved_bytes: int
    """What it counts for in the server's memory budget."""
    fill: float
    estimated_keys: int
    provisioned_keys: int
    """What `estimated_keys` can reach before the filter grows or overfills."""
    estimated_false_positive_rate: float
    next_rotation: datetime | None
    rotations: int
    growths: int
    removed_keys: int
    forgotten_scopes: int
    removal_bytes: int
    layers: int
    layer_bytes: int
    layer_false_positive_rate: float
    segment_count: int
    segments: list[SegmentStats]
    """`list_filters` leaves them out."""


@dataclass(frozen=True, kw_only=True)
class MeasuredRate:
    """What a filter answered for keys that it does not hold."""

    keys: int
    false_positives: int


@dataclass(frozen=True, kw_only=True)
class RebuildRun:
    """One rebuild, so far or in all."""

    began: datetime
    duration: timedelta
    rows: int


@dataclass(frozen=True, kw_only=True)
class RebuildFailure:
    """A rebuild that failed or was cancelled."""

    time: datetime
    reason: str


@dataclass(frozen=True, kw_only=True)
class RebuildStatus:
    """A filter's rebuilds: past, present and planned."""

    running: RebuildRun | None
    last_success: RebuildRun | None
    last_failure: RebuildFailure | None
    failures: int
    next_run: datetime | None
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class FilterInfo:
    """A filter on a server."""

    name: str
    spec: Spec | None
    stats: Stats | None
    """`None` if the filter is unavailable."""
    fullest_share_load: float | None
    """The fullest partition's keys, as a fraction of those that it is sized for."""
    unavailable: str | None
    """Why it cannot answer, and what to do."""
    rebuild: RebuildStatus
    sampled: MeasuredRate
    """The server's own lookups of keys that were never inserted."""
    reported: MeasuredRate
    """What `report_outcomes` was told in the last ten minutes."""
    false_absents: int
    """Those reported since the server started. It should be 0."""
    key_scopes: Literal["empty", "scoped", "unscoped", "mixed", "unknown"]
    """Whether its keys have scopes."""
    scope_mismatches: int
    """Keys looked up with no scope although all have one, or the reverse. It should be 0."""
    erasure: Erasure | None


@dataclass(frozen=True, kw_only=True)
class Created:
    """The reply to `create`."""

    info: FilterInfo
    is_new: bool
    """`False` if it was already there with the same settings."""


@dataclass(frozen=True, kw_only=True)
class SnapshotReport:
    """The reply to `snapshot`."""

    filters_written: int
    filters_unchanged: int
    bytes_written: int


@dataclass(frozen=True, kw_only=True)
class Rebuilt:
    """The reply to a rebuild's `commit`. Its counts are as in `RowsInserted`."""

    info: FilterInfo
    inserted: int
    skipped_expired: int
    skipped_removed: int
    revived: int
    replayed: int
    """Keys taken from the server's log, for the source lag."""
