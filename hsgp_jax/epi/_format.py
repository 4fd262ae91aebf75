"""The parts that the saved fits of `estimate_rt` and `nowcast` have in common."""

from ..saving._archive import Document
from ..saving._priors import read_family, write_family
from ..saving._records import Record
from ..tables._table import KINDS
from ._calendar import Calendar
from ._limits import MAX_SPAN_DAYS, within_limit
from ._uncertain import Delay, ParametricDelay, delay_length

_CALENDAR = Record(Calendar, library="kind", date_column="date", has_dates="dated", by="by")


def write_calendar(calendar: Calendar) -> Document:
    return _CALENDAR.write(calendar)


def read_calendar(document: Document) -> Calendar:
    if document["library"] not in KINDS:
        raise ValueError(f"{document['library']!r} is no kind of table")
    return _CALENDAR.read(document)


def write_delay(delay: Delay | None) -> Document:
    if not isinstance(delay, ParametricDelay):
        return delay
    return {
        "family": write_family(delay.family),
        "max_delay": delay.max_delay,
        "name": delay.prefix,
        "arguments": delay.arguments,
    }


def read_delay(document: Document) -> Delay | None:
    if document is None:
        return None

    delay = document
    if isinstance(document, dict):
        delay = ParametricDelay(
            family=read_family(document["family"]),
            max_delay=document["max_delay"],
            prefix=document["name"],
            arguments=document["arguments"],
        )

    within_limit(delay_length(delay) - 1, "a delay", 0, MAX_SPAN_DAYS)
    return delay
