"""Why a connection drops a message or a value."""

from enum import StrEnum


class Drop(StrEnum):
    """These become metric labels, so none comes from the wire."""

    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    TOO_FAST = "too_fast"
    QUEUE_FULL = "queue_full"
    SERVER_QUEUE_FULL = "server_queue_full"
    MALFORMED = "malformed"
    BAD_TIME = "bad_time"
    SESSION_LOST = "session_lost"
    UNMATCHED = "unmatched"
    UNKNOWN_TOPIC = "unknown_topic"
    UNKNOWN_METRIC = "unknown_metric"
    UNKNOWN_AGE = "unknown_age"
    DUPLICATE = "duplicate"
    NOT_RECEIVED = "not_received"
    NOT_SENT = "not_sent"
    REFUSED = "refused"
    NO_READINGS = "no_readings"
    WITHDRAWN = "withdrawn"
    INTERNAL_ERROR = "internal_error"
